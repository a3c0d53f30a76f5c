"""What a fit or a posterior gives to the functions that answer questions from it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks import contradiction
from ggpfr_pm.results.checks.absent_levels import absent_level, deserted_class
from ggpfr_pm.results.checks.between_curves import BetweenCurves, between_curves
from ggpfr_pm.results.checks.constant_effects import ChangingEffect, changing_effects
from ggpfr_pm.results.checks.prior_pull import Pull, pulls
from ggpfr_pm.results.checks.swings import swings
from ggpfr_pm.results.completion.correction import Solution, UncertainCorrection, default_population
from ggpfr_pm.results.completion.of_fit import with_common_errors
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.dropout.sensitivity import Sensitivity
from ggpfr_pm.results.predictions.joint_requests import read_request
from ggpfr_pm.results.predictions.predictors import Predictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.results.solved_table import SolvedTable
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataWarning, check_choice, warn
from ggpfr_pm.terms.classes import CLASS
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.understatement import ROBUST_REMEDY, sandwich_table, understated
from ggpfr_pm.uncertainty.widening import Widening


class Inference(SolvedTable, ABC):
    """A solved table with the parameters' uncertainty, and the warnings that guard its answers."""

    _intervals = "model"
    _n_chains = 1

    def __init__(self, problem: Problem, predictor: Predictor, space: Space) -> None:
        super().__init__(problem, predictor, space)
        self._warnings: list[str] = []
        self._known_gaps: dict[Solution | None, list[contradiction.Gaps]] = {}
        self._corrections: dict[tuple[Solution, int | None], UncertainCorrection] = {}
        self._sensitivities: dict[Hashable, Sensitivity] = {}

    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The source of every interval. Reading it raises any warning about them."""

    @property
    def _effect_uncertainty(self) -> Uncertainty:
        """The same for effects on the link's scale."""
        return self._uncertainty

    @functools.cached_property
    def _widening(self) -> Widening | None:
        """How far the result's intervals are from the model's, if they are not the model's."""
        return None

    def _uncertainty_at(self, draws: int | None) -> Uncertainty:
        """A posterior's is that of up to this number of its draws."""
        return self._uncertainty

    @abstractmethod
    def _with_errors(self, solution: Solution, draws: int | None) -> UncertainCorrection:
        """Likewise."""

    @abstractmethod
    def _changes_of_fitted(self, draws: int | None) -> Floats:
        """Of the completed curves' cells, at each set of parameters that `_with_errors` has."""

    def _corrections_of(
        self, settings: Sequence[Mapping[Hashable, Any]], draws: int | None, dropout: Dropout | None
    ) -> list[UncertainCorrection] | None:
        """One for each of these settings of the same columns, all under one uncertainty."""
        if not (self._problem.spec.has_classes and CLASS in settings[0]):
            found = self._uncertain_correction(settings[0], draws, dropout)
            return None if found is None else [found] * len(settings)
        classes = range(self._problem.structure.n_classes)
        each = [self._uncertain_correction(settings[0], draws, only_class=k) for k in classes]
        if None in each:
            return None
        common = with_common_errors([*filter(None, each)])
        return [common[setting[CLASS]] for setting in settings]

    def _uncertain_correction(
        self,
        columns: Collection[Hashable],
        draws: int | None,
        dropout: Dropout | None = None,
        only_class: int | None = None,
    ) -> UncertainCorrection | None:
        if (solution := self._solution(columns, only_class)) is None:
            if dropout is not None:
                raise ValueError("dropout needs at least three independent curves or clusters.")
            return None
        if (solution, draws) not in self._corrections:
            self._corrections[solution, draws] = quietly(self._with_errors, solution, draws)
        uncertain = self._corrections[solution, draws]
        if dropout is None:
            return uncertain
        # It is large, so only the last is kept. That serves every delta of a tipping point.
        if (key := (solution, draws, dropout.column, dropout.reference)) not in self._sensitivities:
            of_fitted, centre = quietly(self._changes_of_fitted, draws), self._predictor.centre
            given = self._problem, self._cells, uncertain, of_fitted, centre, dropout
            self._sensitivities = {key: quietly(Sensitivity, *given)}
        return quietly(self._sensitivities[key].correction, dropout)

    @abstractmethod
    def _predictor_for(self, parameters: str, ci_prob: float = 0.95) -> Predictor:
        """What predicts, with or without the uncertainty of the parameters."""

    @property
    @abstractmethod
    def _cross_section(self) -> "tuple[Inference, float] | None":
        """The fit that takes the rows as independent, if it predicts new curves better; and the
        variance that its errors lack."""

    def _warn(self, message: str, category: type[Warning]) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
        warn(message, category)

    def _request(
        self, what: str, new: Any = None, observed: Any = None, is_scored: bool = False
    ) -> Request:
        self._problem.require_local(what)
        return read_request(self._problem, new, observed, is_scored)

    def _population(self, population: str | None, columns: Collection[Hashable] | None) -> str:
        """The one that was asked for, or the default for the effects of these columns."""
        if population is None:
            return default_population(self._problem, columns)
        check_choice("population", population, ("curves", "model"))
        return population

    def _population_under(
        self,
        dropout: Dropout | None,
        population: str | None,
        columns: Collection[Hashable],
        data: Any,
    ) -> str:
        if dropout is None:
            return self._population(population, columns)
        if not isinstance(dropout, Dropout):
            raise TypeError(
                f"dropout takes a gg.Dropout, as in gg.Dropout('arm', reference='placebo'), and "
                f"not {dropout!r}."
            )
        self._problem.require_local("dropout")
        self._problem.require_no_classes("dropout", "Ask it of the model without them")
        if self._population(population or "curves", columns) == "model":
            raise ValueError(
                "dropout is about the table's own curves, so it cannot go with population='model'."
            )
        if data is not None:
            raise ValueError(
                "dropout cannot go with data=, as it is not known which of those curves would "
                "leave. For a subgroup, fit its rows alone, or use contrast(by=...) on a formula "
                "with that interaction."
            )
        return "curves"

    def _gaps(
        self, population: str, columns: Collection[Hashable] | None
    ) -> list[contradiction.Gaps]:
        solution = self._solution(columns) if population == "curves" else None
        if solution not in self._known_gaps:
            given = self._problem, self._layout, self._cells, solution and solution.corrected
            self._known_gaps[solution] = quietly(contradiction.all_gaps, *given)
        return self._known_gaps[solution]

    @functools.cached_property
    def _pulls(self) -> list[Pull]:
        return quietly(pulls, self)

    def _pull(self, columns: Collection[Hashable] | None) -> Pull | None:
        """The largest on the effects of these columns, or without any on the intercept. None stands
        for all."""
        asked = None if columns is None else set(columns) - {None} or {None}
        return next((x for x in self._pulls if asked is None or asked & set(x.columns)), None)

    def _worst_gap(
        self, population: str, columns: Collection[Hashable] | None, times: Floats | None
    ) -> tuple[contradiction.Gap, str, bool]:
        """With its remedy, and whether the user's prior explains it. If the table's curves refute
        the formula at one time, their averages are in doubt at all times."""
        times = times if population == "model" else None
        gap = contradiction.worst_gap(self._gaps(population, columns), self._layout, columns, times)
        if not gap.is_clear:
            return gap, "", False
        left = contradiction.worst_gap(self._gaps("curves", columns), self._layout, columns, times)
        pull = (self._pull(columns) or self._pull(())) if population == "model" else None
        remedy = contradiction.remedy(self._problem, population, left, self._between_curves, pull)
        return gap, remedy, pull is not None and not left.is_clear

    @functools.cached_property
    def _changing_effects(self) -> list[ChangingEffect]:
        given = self._predictor.centre, lambda: self._curve_covariates, self._score_test
        return changing_effects(self._problem, *given)

    def _changing_effect(
        self, population: str = "model", columns: Collection[Hashable] | None = None
    ) -> ChangingEffect | None:
        """The clearest, among the effects of these columns; by default among all. Averages of the
        table's curves weight the groups rightly, so only a change with time concerns them."""
        if columns is not None and not set(columns) & set(self._problem.spec.mean_columns):
            return None
        asked = (
            x for x in self._changing_effects if columns is None or set(x.columns) & set(columns)
        )
        return next((x for x in asked if population == "model" or x.group is None), None)

    def _warn_of_changing_effect(
        self, population: str = "model", columns: Collection[Hashable] | None = None
    ) -> None:
        if effect := self._changing_effect(population, columns):
            self._warn(str(effect), DataWarning)

    @functools.cached_property
    def _between_curves(self) -> list[BetweenCurves]:
        return between_curves(self._problem, self._problem.spec.mean_columns, lambda: self._cells)

    def _warn_of_blended_effects(self, columns: Collection[Hashable] | None = None) -> None:
        """Of these covariates; by default of any."""
        for blend in self._between_curves:
            if blend.is_clear and (columns is None or blend.column in columns):
                self._warn(f"On this table {blend.finding}. {blend.remedy}", DataWarning)

    @functools.cached_property
    def _swings(self) -> list[tuple[Hashable, str]]:
        return list(swings(self._problem, self._predictor.centre))

    def _warn_of_swings(self, columns: Collection[Hashable] | None = None) -> None:
        """Along these columns; by default along any."""
        for column, message in self._swings:
            if columns is None or column in columns:
                self._warn(message, DataWarning)

    def _warn_of_rare_categories(self) -> None:
        """For their probabilities. Draws need no such warning."""

    def _warn_of_classes(self, population: str, times: Floats | None) -> None:
        problem, gaps = self._problem, []
        each = [self._completed(k) for k in range(problem.structure.n_classes)]
        if left := deserted_class(problem, self._layout.periods, [x for _, x in each], times):
            self._warn(left, DataWarning)
        if population != "model":
            return
        for layout, cells in each:
            of_class = quietly(contradiction.all_gaps, problem, layout, cells, None)
            gaps.append(contradiction.worst_gap(of_class, layout, (), times))
        for k, gap in enumerate(gaps):
            if replace(gap, p=gap.p * len(gaps)).is_clear:
                self._warn(
                    f"The data contradict the average of class {k}, so do not report it: "
                    f"{gap.describe(problem, self._layout)}. For averages that rest on the table's "
                    "curves, pass population='curves'.",
                    DataWarning,
                )

    def _warn_if_contradicted(
        self,
        population: str,
        columns: Collection[Hashable] | None = None,
        times: Floats | None = None,
        compared: Mapping[Hashable, Sequence[Any]] | None = None,
    ) -> None:
        """For an answer about a population, by the levels of these labels and at these times.

        `compared` has the levels of a label, if the answer is not about them all.
        """
        problem, layout = self._problem, self._layout
        self._warn_of_swings(None if columns is None else [*columns, problem.spec.time])
        self._warn_of_blended_effects(columns)
        self._warn_of_changing_effect(population, columns)
        if problem.spec.censored is not None and (
            hidden := contradiction.hidden_by_limit(problem, layout, self._cells, columns, times)
        ):
            self._warn(hidden, DataWarning)
        if unseen := absent_level(
            problem, layout, self._cells, columns or (), times, compared or {}
        ):
            self._warn(unseen, DataWarning)
        if population == "curves" and (pull := self._pull(columns)) and pull.is_undone:
            self._warn(
                f"Your {pull}, but this answer rests on the table's curves, which undoes "
                "that. To keep the prior, pass population='model'.",
                DataWarning,
            )
        if problem.spec.has_classes and CLASS in (columns or ()):
            self._warn_of_classes(population, times)
        gap, remedy, is_from_prior = self._worst_gap(population, columns, times)
        if gap.is_clear:
            verdict = "The data contradict this answer, so do not report it"
            verdict = "Your prior and the data disagree" if is_from_prior else verdict
            self._warn(f"{verdict}: {gap.describe(problem, layout)}. {remedy}", DataWarning)

    @functools.cached_property
    def _spread(self) -> BlockSpread:
        point = self._space.point(self._predictor.centre)
        return BlockSpread.of_coefficients(self._space, point, self._scores, self._has_prior)

    @functools.cached_property
    def _sandwich_table(self) -> pd.DataFrame:
        return sandwich_table(self._problem, self._scores, self._spread)

    def _warn_of_standard_errors(self) -> None:
        """For intervals that are the model's."""
        if message := understated(self._problem, self._sandwich_table):
            self._warn(f"{message} {ROBUST_REMEDY}", DataWarning)
