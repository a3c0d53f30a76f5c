"""The event, as one of a joint model's responses. Its averages are survival curves."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.plots import survival as survival_plots
from ggpfr_pm.plots.canvas import Axes, plain_text
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.effects.averages import bounded, labelled, levels_of
from ggpfr_pm.results.effects.curves import read_times
from ggpfr_pm.results.event.survival import Survival, fates, kaplan_meier
from ggpfr_pm.results.joint.response import OfResponse, ResponseFit, ResponsePosterior
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.results.settings import refusing, with_settings
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataWarning, listing, unknown
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.links import IDENTITY, LOGIT

_ANSWERED = (
    *("summary", "terms", "coefficients", "smooths", "save", "plot_coefficients", "plot_smooths"),
    *("average", "contrast", "plot_average"),
)
# Each costs thousands of paths. This many put a 95% limit within a seventh of an sd.
_MOST_DRAWS = 400
# Kaplan and Meier's curve is held against the model's while this many curves are at risk.
_FEWEST_AT_RISK, _CLEAR_GAP = 20, 3.0


def _has_no_rows(_: Any, name: str) -> str:
    return (
        f"The event has no {name}(). It has terms(), coefficients(), average() and contrast(). For "
        "a subject's chance of it, use joint.risk()."
    )


def _refuse(arguments: dict[str, Any]) -> None:
    if arguments:
        raise ValueError(
            f"An event's survival takes times and ci_prob, and not {listing(arguments)}. For a "
            "subject's own chance, use joint.risk()."
        )


def _falling(bands: dict[str, Floats], time: Floats, shown: slice) -> dict[str, Floats]:
    """Survival never rises. So a lower limit holds at all earlier times, and an upper one later."""
    order, found = np.argsort(time), {}
    for name, column in bands.items():
        found[name] = column.copy()
        if name.endswith("lower"):
            found[name][order[::-1]] = np.maximum.accumulate(column[order[::-1]])
        elif name.endswith("upper"):
            found[name][order] = np.minimum.accumulate(column[order])
    return {name: column[shown] for name, column in found.items()}


@refusing(_has_no_rows, Result, but=_ANSWERED)
@with_settings
class OfEvent(OfResponse[Model]):
    def __init__(self, whole: Any, focus: tuple[int, ...]) -> None:
        super().__init__(whole, focus)
        # These checks of a formula read completed curves, which an event has not.
        vars(self).update(_between_curves=[], _changing_effects=[], _pulls=[])

    def _printed_basis_of_answers(self) -> dict[str, str]:
        return {"effects": "are log hazard ratios, at given values of the other responses"}

    def _levels(self, column: Hashable, values: Any) -> list[Any]:
        """A column may act through any response."""
        problems: list[Problem] = [part.problem for part in self._problem.whole.parts[::-1]]
        for problem in (x for x in problems if column in x.spec.effect_columns):
            return levels_of(problem, column, values)
        known = {c: 0 for x in problems for c in x.spec.effect_columns if c != x.spec.time}
        raise ValueError(unknown("covariate", column, known))

    @functools.cached_property
    def _contradiction(self) -> str | None:
        whole = self._whole._problem
        raw, survival = kaplan_meier(fates(whole)), Survival(whole, [{}], -np.inf)
        fitted = np.interp(raw["end"], survival.times, survival(self._whole._predictor.centre)[0])
        # Before the first few events Greenwood's formula gives next to no error.
        sd = np.maximum(raw["sd"], np.sqrt((fitted * (1 - fitted) + 0.01) / raw["at_risk"].max()))
        gaps = (raw["at_risk"] >= _FEWEST_AT_RISK) * (fitted - raw["survival"]).abs() / sd
        if gaps[worst := gaps.argmax()] < _CLEAR_GAP:
            return None
        return (
            f"At {whole.spec.time} = {whole.encoder.time.describe(raw['end'][worst])} the model's "
            f"survival is {fitted[worst]:.2f}, but Kaplan and Meier's is "
            f"{raw['survival'][worst]:.2f}. Report theirs, unless the censoring depends on the "
            "responses."
        )

    def _survival(
        self, column: Hashable, levels: list[Any], times: Any
    ) -> tuple[Uncertainty, Floats, Floats, slice]:
        """Its quantity for each level, at the times asked for and then over the whole range; and
        those times, and the places of the first."""
        asked = read_times(self._problem, times)
        settings = [{} if column is None else {column: level} for level in levels]
        survival = Survival(self._whole._problem, settings, asked.max())
        uncertainty = self._whole._uncertainty_at(_MOST_DRAWS)
        logs = np.log(uncertainty.of(survival).clip(1e-300, 1.0)).swapaxes(0, 1)
        time = np.append(asked, survival.times)
        hats = np.array([np.interp(time, survival.times, x) for x in np.eye(len(survival.times))])
        if self._contradiction:
            self._warn(self._contradiction, DataWarning)
        return uncertainty, np.exp(logs @ hats), time, slice(len(asked))

    def average(
        self, by: Hashable = None, *, times: Any = None, ci_prob: float = 0.95, **others: Any
    ) -> pd.DataFrame:
        """The chance of no event by each time, with every curve set to each level of `by`.

        That includes the effect of `by` through the other responses.
        """
        _refuse(others)
        levels = [None] if by is None else self._levels(by, None)
        uncertainty, quantities, time, shown = self._survival(by, levels, times)
        labels = self._problem.encoder.time.restore(time[shown])
        tables = (
            labelled(
                self._problem,
                {} if by is None else {by: level},
                labels,
                [_falling(uncertainty.bands(quantity, ci_prob, LOGIT), time, shown)],
            )
            for level, quantity in zip(levels, quantities, strict=True)
        )
        return pd.concat(tables, ignore_index=True)

    def contrast(
        self,
        column: Hashable,
        values: Sequence[Any] | None = None,
        *,
        times: Any = None,
        ci_prob: float = 0.95,
        **others: Any,
    ) -> pd.DataFrame:
        """The differences between the survival curves of `average` and that of the first level."""
        _refuse(others)
        levels, tables = self._levels(column, values), []
        uncertainty, quantities, time, shown = self._survival(column, levels, times)
        labels = self._problem.encoder.time.restore(time[shown])
        for level, gap in zip(levels[1:], quantities[1:] - quantities[0], strict=True):
            columns = bounded(uncertainty.bands(gap, ci_prob, IDENTITY, shown), 1.0)
            columns["p_positive"] = uncertainty.p_positive(gap)[shown]
            columns["p_value"] = uncertainty.tail_p_value(gap)[shown]
            name = f"{plain_text(level)} - {plain_text(levels[0])}"
            tables.append(labelled(self._problem, {"contrast": name}, labels, [columns]))
        return pd.concat(tables, ignore_index=True)

    def plot_average(  # type: ignore[override]
        self, by: Hashable = None, *, times: Any = None, ci_prob: float = 0.95, ax: Axes = None
    ) -> Axes:
        """`average` with its pointwise band, over Kaplan and Meier's curve for each level."""
        problem, whole, curves = self._problem, self._whole._problem, {}
        table, ends = self.average(by, times=times, ci_prob=ci_prob), fates(whole)
        own = 0 * ends["row"] if by is None else problem.source.frame[by].iloc[ends["row"]]
        for level, rows in table.groupby(np.zeros(len(table)) if by is None else table.iloc[:, 0]):
            raw = kaplan_meier(ends[own.to_numpy() == level])
            steps = np.append(whole.grid.start, raw["end"])
            time = pd.Series(problem.encoder.time.restore(steps), name=problem.spec.time)
            label = "average" if by is None else f"{plain_text(by)} = {plain_text(level)}"
            curves[label] = rows, time, np.append(1.0, raw["survival"])
        return survival_plots.plot_survival(curves, ci_prob, ax)


class EventFit(OfEvent[Model], ResponseFit[Model]):
    pass


class EventPosterior(OfEvent[Model], ResponsePosterior[Model]):
    pass
