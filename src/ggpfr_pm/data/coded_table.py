"""A model's table, with the coding of its columns and its summary statistics."""

import copy
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ggpfr_pm.data.admission import check_coding, check_derived_names
from ggpfr_pm.data.dask_table import DaskSource
from ggpfr_pm.data.encoder import Encoder, Origin
from ggpfr_pm.data.formula_statistics import learn_formula
from ggpfr_pm.data.mistakes.checks import warn_of_mistakes
from ggpfr_pm.data.mistakes.sample import Sample
from ggpfr_pm.data.mistakes.text import check_limits_as_text
from ggpfr_pm.data.origins import far_origins
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import (
    LocalSource,
    Source,
    TableSummary,
    learn_coding,
    summarise,
)
from ggpfr_pm.data.tables import is_dask
from ggpfr_pm.data.weights import blocks_by_weight, mean_weight, outside_blocks, weight_sums
from ggpfr_pm.data.window_choice import choose_windows
from ggpfr_pm.data.windows import Windows
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.schedule import Schedule, count_phases, count_times
from ggpfr_pm.terms.input_curves import InputCurve, Window
from ggpfr_pm.terms.splines import Spline


@dataclass(frozen=True)
class Units(Record):
    """The parts of the coding that were measured on the table. A file keeps them."""

    weight: float
    random_origin: Any
    random_unit: Any
    windows: Mapping[str, list[Window]]
    repeats_blocks: bool
    origins: Mapping[Hashable, Origin]


def _input_curves(encoder: Encoder, source: Source) -> dict[Hashable, InputCurve]:
    if not encoder.spec.coded_as("curves"):
        return {}
    if not isinstance(source, LocalSource):
        raise NotImplementedError(
            "lagged() and ff() cannot run on a Dask DataFrame. Call .compute() on it; the fit can "
            "still run on a cluster, with client=."
        )
    return encoder.input_curves(source.frame, encoder.groups.curve_of_rows(source.frame))


def _drop_weightless_blocks(spec: Specification, source: Source) -> None:
    """Their levels, times and covariates must not shape the model."""
    labels = spec.cluster or spec.curve
    zero, other = zip(*source.gather(blocks_by_weight, spec.weights, labels), strict=True)
    if weightless := set().union(*zero).difference(*other):
        source.keep_rows(outside_blocks, labels, weightless)


def source_of(data: Any, spec: Specification, columns: Sequence[Hashable] = ()) -> Source:
    check_derived_names(spec)
    return (DaskSource if is_dask(data) else LocalSource)(data, spec, columns)


@dataclass(frozen=True, eq=False)
class CodedTable:
    source: Source
    encoder: Encoder
    summary: TableSummary

    @classmethod
    def learn(cls, spec: Specification, data: Any) -> Self:
        """Check, code and measure the table of a new model."""
        return cls.of_source(spec, source_of(data, spec))

    @classmethod
    def of_source(cls, spec: Specification, source: Source) -> Self:
        check_limits_as_text(spec, source)
        unit = 1.0
        if spec.weights is not None:
            unit = mean_weight(
                spec.weights, source.gather(weight_sums, spec.weights, spec.response)
            )
            _drop_weightless_blocks(spec, source)
        encoder = learn_coding(replace(spec, formula=learn_formula(spec, source)), source)
        check_coding(encoder)
        if (known := _input_curves(encoder, source)) and isinstance(source, LocalSource):
            encoder = replace(encoder, windows=choose_windows(encoder, source.frame, known))
        encoder = replace(encoder, weight_unit=unit)
        table = cls.measure(encoder, source)
        if origins := far_origins(table.encoder, table.summary):
            table = cls.measure(replace(encoder, origins=origins), source)
        warn_of_mistakes(Sample.of(table.encoder, source, table.summary))
        return table

    @classmethod
    def measure(cls, encoder: Encoder, source: Source) -> Self:
        """Learn the summary and the random slopes' units."""
        spec = encoder.spec
        summary = summarise(encoder, source)
        if spec.standardize and spec.random:
            mean, sd = summary.moments["random"].mean, summary.moments["random"].sd
            encoder = replace(encoder, random_origin=mean[:, None], random_unit=sd[:, None])
        return cls(source, encoder, summary)

    @classmethod
    def restore(
        cls, spec: Specification, data: Any, units: Units, columns: Sequence[Hashable] = ()
    ) -> Self:
        """Code a saved table in the units that its model was fitted in."""
        source = LocalSource(data, spec, columns)
        encoder = learn_coding(spec, source)
        windows = Windows(units.windows, _input_curves(encoder, source))
        encoder = replace(encoder, weight_unit=units.weight, windows=windows)
        encoder = replace(encoder, repeats_blocks=units.repeats_blocks, origins=units.origins)
        summary = summarise(encoder, source)
        encoder = replace(encoder, random_origin=units.random_origin, random_unit=units.random_unit)
        return cls(source, encoder, summary)

    def recoded(self, encoder: Encoder) -> Self:
        """The same table and units, read by another encoder."""
        source = copy.copy(self.source)
        # The summary has the random slopes' columns before they are standardised.
        summary = summarise(replace(encoder, random_origin=0.0, random_unit=1.0), source)
        return type(self)(source, encoder, summary)

    @property
    def spec(self) -> Specification:
        return self.encoder.spec

    @property
    def units(self) -> Units:
        coder = self.encoder
        return Units(
            coder.weight_unit,
            coder.random_origin,
            coder.random_unit,
            coder.windows.by_term,
            coder.repeats_blocks,
            coder.origins,
        )

    @property
    def n_curves(self) -> int:
        return int(np.count_nonzero(self.summary.rows_of_curve))

    @property
    def n_blocks(self) -> int:
        return len(np.unique(self.encoder.groups.block_of_curve[self.summary.rows_of_curve > 0]))

    @property
    def time_range(self) -> tuple[float, float]:
        return self.summary.moments["time"].low[0], self.summary.moments["time"].high[0]

    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """function(rows, *arguments) for the fitted rows of each part of the table."""
        return self.source.gather_rows(self.encoder, function, *arguments)

    @functools.cached_property
    def schedule(self) -> Schedule:
        return Schedule.merge(self.gather(count_times, *self.time_range), *self.time_range)

    def phases_of(self, spline: Spline) -> Schedule:
        """The times over which an effect is averaged. A cyclic basis folds them into one period, as
        rounding them over many periods would lose their phase."""
        if spline.period is None:
            return self.schedule
        return Schedule.merge(self.gather(count_phases, *spline.span), *spline.span)
