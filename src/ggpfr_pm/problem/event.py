"""An event as the last of several responses. The others are its *markers*."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.stacking import with_markers
from ggpfr_pm.data.coded_table import CodedTable, source_of
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.events import COMPETING_EVENTS, Fates, RiskGrid, Visited
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import LocalSource
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.families.hazard import Hazard
from ggpfr_pm.kernels import White
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.errors import DataWarning, warn
from ggpfr_pm.support.rows import Rows

LABEL, ASSOCIATION = "event", "standard_association"
# A hazard ratio of 100 for one sd of a marker is at the edge of this prior.
_PRIOR_SD = 2.5
# For each marker, as in the usual rule for a Cox model.
_FEW_EVENTS = 10


def is_event(spec: Specification) -> bool:
    return isinstance(spec.family, Hazard)


def with_event_last(specs: Sequence[Specification]) -> list[Specification]:
    markers, events = ([x for x in specs if is_event(x) == flag] for flag in (False, True))
    if len(events) > 1:
        raise NotImplementedError(f"A model has one event. {COMPETING_EVENTS}")
    if events and not markers:
        raise ValueError(
            "An event is one of several responses. Give a list of formulas, as in "
            "['y ~ 1', 'event(time, status) ~ 1'], with family=['gaussian', 'hazard']."
        )
    for spec in [*markers, *events] if events else ():
        _check(spec, events[0])
    return [*markers, *events]


def _check(spec: Specification, event: Specification) -> None:
    factors = [
        x.arguments[0].value for x in spec.formula.expressions.values() if x.operation == "C"
    ]
    refused = {
        "clusters, or random slopes. For a slope in each curve, add Linear() to the kernel": (
            spec.cluster
        ),
        "inputs other than the time. Put those columns in the formula": (
            spec.inputs != (spec.time,)
        ),
        "lagged() or ff(). Make that curve a response of its own": spec.coded_as("curves"),
        "the time as a factor, as the hazard needs eta between the visits. Use varying()": (
            spec.time in factors
        ),
        "kernel=None, as the hazard follows each curve's GP. Leave kernel= out": (
            spec.kernel is None and spec is not event
        ),
        "an offset in its own formula. Make that column a term": (
            spec.offset is not None and spec is event
        ),
        f"its own time, {event.trials!r}, as a covariate of a response. Leave it out": (
            event.trials in spec.effect_columns
        ),
    }
    for what in (what for what, found in refused.items() if found):
        raise NotImplementedError(f"A model with an event does not work with {what}.")


def event_table(
    spec: Specification, markers: Sequence[CodedTable], grid: RiskGrid | None = None
) -> tuple[pd.DataFrame, RiskGrid]:
    """A row for each curve at each time of the grid, until its event or its censoring."""
    source, encoder = markers[0].source, markers[0].encoder
    if not isinstance(source, LocalSource):
        raise NotImplementedError(
            "An event cannot run on a Dask DataFrame. Call .compute() on it; the fit can still run "
            "on a cluster, with client=."
        )
    if isinstance(encoder.time, Visits):
        raise ValueError(
            f"An event needs a clock, but column {spec.time!r} holds labels. Give each its time."
        )
    table = Visited.of(source.frame, encoder)
    fates = Fates.of(table, spec, [marker.spec for marker in markers])
    grid = grid or RiskGrid.of(table, fates)
    return grid.table(table, fates, spec), grid


def learn_event(spec: Specification, markers: Sequence[CodedTable]) -> tuple[CodedTable, RiskGrid]:
    frame, grid = event_table(spec, markers)
    if (count := int(frame[spec.response].sum())) < _FEW_EVENTS * len(markers):
        warn(
            f"There are only {count} events, so the associations and the survival curves rest much "
            "on their priors. Compare the survival with Kaplan and Meier's, in "
            "joint['event'].plot_average(), and report theirs where they differ.",
            DataWarning,
        )
    return CodedTable.of_source(spec, source_of(frame, spec, list(frame))), grid


def check_kernel(kernels: Sequence[object]) -> None:
    if any(type(kernel) is White for kernel in kernels):
        raise NotImplementedError(
            "A model with an event does not work with White(), which has no path between the "
            "visits. Use Matern12() for fast swings."
        )


def hazard_rows(frame: pd.DataFrame, rows: Rows, markers: Sequence[Encoder]) -> Rows:
    """The stacked rows of a table like `event_table`, which the event's encoder has coded."""
    coded = []
    for encoder in markers:
        spec, own = encoder.spec, frame.copy()
        for needed, column in spec.family_columns.items():
            own[column] = own[column] if column in spec.effect_columns else needed.neutral
        found = encoder.encode(own, with_response=False).rows
        # The hazard follows a rate, and not the exposure of the last visit.
        coded.append(replace(found, data={**found.data, "offset": np.zeros_like(found.offset)}))
    return with_markers(rows, coded)


def association_parameter(labels: Sequence[str]) -> Parameter:
    """Each is for one typical sd of its marker's eta, so no search depends on the units."""
    dims = {"marker": list(labels)}
    return Parameter(ASSOCIATION, 0.0, _PRIOR_SD, -np.inf, dims=dims, role="association")
