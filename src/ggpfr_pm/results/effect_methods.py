"""The methods of a result that answer an analyst's questions, and their plots."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.plots import mean as mean_plots
from ggpfr_pm.plots.canvas import Axes, plain_text
from ggpfr_pm.results.checks.diagnosis import Diagnosis, run_diagnosis
from ggpfr_pm.results.effects.averages import average_table, contrast_table, observed_means
from ggpfr_pm.results.effects.smooths import smooth_columns, smooth_rug, smooth_table
from ggpfr_pm.results.effects.term_table import term_table
from ggpfr_pm.results.plotting import PlottedResult
from ggpfr_pm.results.result import Model
from ggpfr_pm.support.probability import Seed


class Effects(PlottedResult[Model]):
    def average(
        self, by: Hashable = None, *, times: Any = None, data: Any = None, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """The population's expected response over time, with new curves integrated out.

        Its band is the uncertainty of the average, and not the spread of individuals. A binomial
        model gives the probability in one trial, and an ordinal one that of each `category`.

        Parameters
        ----------
        by : str, optional
            A covariate. Every curve is set to each of its levels in turn.
        times : sequence, optional
            By default 101 over the fitted range.
        data : table, optional
            The covariates to average over; by default the model's. Each curve counts once, or each
            row if the table has no curve labels. Only the time and `by` are changed.
        ci_prob : float

        Returns
        -------
        pandas.DataFrame
            The column `by`, and those of `coefficients`.
        """
        return average_table(self, by, times, data, ci_prob)

    def contrast(
        self,
        column: Hashable,
        values: Sequence[Any] | None = None,
        *,
        comparison: str = "difference",
        times: Any = None,
        over: Any = None,
        data: Any = None,
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the population averages at each level of a covariate with those at the first.

        Parameters
        ----------
        column : str
        values : pair, optional
            Compare the second with the first. A column of many numbers needs them.
        comparison : {"difference", "ratio", "odds_ratio"}
        times, data, ci_prob
            As for `average`.
        over : pair, optional
            Compare the averages over this period, in one row whose `time` is its middle.

        Returns
        -------
        pandas.DataFrame
            `contrast`, the columns of `coefficients`, and `p_positive`: the probability that the
            difference is above 0, or the ratio above 1.
        """
        return contrast_table(self, column, values, comparison, times, over, data, ci_prob)

    def terms(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """A row for each `term` of the mean, on the link's scale.

        `mean`, `sd`, `lower` and `upper` are of its effect, averaged over the observed times, and
        `edf` is its effective degrees of freedom. `p_zero` and `p_constant` are approximate
        p-values: a small one is evidence that the effect is not zero, or not constant in time.
        For a smooth effect they are of its slope, so `p_constant` tests a straight line.
        """
        return term_table(self, ci_prob)

    def smooths(
        self, column: Hashable = None, *, values: Any = None, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Each smooth effect f(x) on the link's scale, centred over the fitted rows.

        Parameters
        ----------
        column : str, optional
            By default all of them.
        values : sequence, optional
            By default 101 over the fitted range.
        ci_prob : float

        Returns
        -------
        pandas.DataFrame
            A row for each `term` and `value`, with the bands of `coefficients`.
        """
        return smooth_table(self, column, values, ci_prob)

    def plot_smooths(
        self, column: Hashable = None, *, ci_prob: float = 0.95, ax: Axes = None
    ) -> Axes:
        """`smooths` with their bands, a panel each. A rug shows where the data are."""
        problem, tables, axes = self._problem, {}, []
        for name in smooth_columns(problem, column):
            table = self.smooths(name, ci_prob=ci_prob).rename(columns={"value": "time"})
            tables[f"s({name})"] = table
            axes.append(mean_plots.TimeAxis(name, smooth_rug(problem, name)))
        return mean_plots.plot_bands(
            tables, axes, f"f(x), {problem.spec.family.link} scale", 0, ci_prob, ax
        )

    def diagnose(self, random_seed: Seed = 0) -> Diagnosis:
        """Test whether the model suits the data, and name the remedy where it does not."""
        self._problem.require_local("diagnose")
        return run_diagnosis(self, np.random.default_rng(random_seed))

    def _lead(self) -> pd.DataFrame:
        """The effects, for the repr, whose notes show the warnings."""
        with warnings.catch_warnings(action="ignore"):
            return self.terms()[["mean", "lower", "upper", "edf", "p_zero", "p_constant"]]

    def plot_average(
        self,
        by: Hashable = None,
        *,
        times: Any = None,
        data: Any = None,
        ci_prob: float = 0.95,
        ax: Axes = None,
    ) -> Axes:
        """`average` with its pointwise band, over the observed means. A panel for each category.

        The observed means are of whoever was seen then, so dropout or other covariates can set
        them apart from the average. With `data` they are left out.
        """
        table, problem = self.average(by, times=times, data=data, ci_prob=ci_prob), self._problem
        table = table.assign(level=None if by is None else table.iloc[:, 0])
        seen = observed_means(problem, by) if data is None and not problem.is_distributed else None
        name = "probability" if self._categories else self._response_name
        return mean_plots.plot_averages(table, seen, by, self._time_axis, name, ci_prob, ax)

    def plot_contrast(
        self,
        column: Hashable,
        values: Sequence[Any] | None = None,
        *,
        comparison: str = "difference",
        times: Any = None,
        data: Any = None,
        ci_prob: float = 0.95,
        ax: Axes = None,
    ) -> Axes:
        """`contrast` with its bands, a panel for each level and category."""
        table = contrast_table(self, column, values, comparison, times, None, data, ci_prob)
        titles = f"{column}: " + table["contrast"]
        if self._categories:
            titles += f", {self._response_name} = " + table["category"].map(plain_text)
        name = "probability" if self._categories else self._response_name
        unit = (
            f"difference in {name}" if comparison == "difference" else comparison.replace("_", " ")
        )
        tables, null = (
            dict(list(table.groupby(titles, sort=False))),
            float(comparison != "difference"),
        )
        return mean_plots.plot_bands(
            tables, [self._time_axis] * len(tables), unit, null, ci_prob, ax
        )
