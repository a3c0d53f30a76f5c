"""Several answers to one model, against a reference."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Levels
from ggpfr_pm.plots.accuracy import plot_comparison
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.answers import KINDS, answers
from ggpfr_pm.results.checks.matching import row_order
from ggpfr_pm.results.draws.from_pymc import as_posterior, is_container
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import ConvergenceWarning, listing, warn
from ggpfr_pm.support.progress import progress_bars

# Beyond Monte Carlo error. Either can cut the coverage of a 95% interval by a point or more.
_MOST_SHIFT, _MOST_LOG_RATIO = 0.3, 0.15
# Of each result, in the verdict. The table has the rest.
_MOST_NAMED = 2


class Comparison(Displayed):
    """The differences from the reference, from `compare_posteriors`."""

    def __init__(
        self,
        details: pd.DataFrame,
        seconds: dict[str, float],
        note: str,
        unmatched: dict[str, list[str]],
    ) -> None:
        self._details, self._seconds, self._note = details, seconds, note
        self._reference, self._unmatched = list(seconds)[-1], unmatched

    @property
    def table(self) -> pd.DataFrame:
        """A row for each result and quantity, with those that analysts report first.

        They are each term's ``effect`` or ``coef``, a ``contrast`` of one of the first three
        factors, the population's ``average``, each β(t), the other parameters, and ``eta``. For an
        ordinal response the averages and contrasts are of its top category.

        `shift` is the difference of the means in the reference's sd. `sd_ratio` is the ratio of the
        sds, and `width_ratio` that of the 95% intervals, which for a positive parameter are of its
        log. Over a curve they are the mean absolute shift and the mean ratios. `mcse` is the
        reference's Monte Carlo error in the units of `shift`; without draws it is 0. `seconds` and
        `reference_seconds` are the times taken.
        """
        table = self._summary[["shift", "sd_ratio", "mcse"]].copy()
        table["seconds"] = table.index.get_level_values("result").map(self._seconds)
        table["reference_seconds"] = self._seconds[self._reference]
        return table.assign(width_ratio=self._summary["width_ratio"])

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        """Also by how many times its limit each shift and width lies beyond Monte Carlo error."""
        details = self._details.copy()
        details.loc[details["kind"].isin(["curve", "eta"]), "shift"] = details["shift"].abs()
        grouped = details.groupby(["result", "quantity"], sort=False)
        table = grouped[["shift", "sd_ratio", "width_ratio", "mcse", "result_mcse"]].mean()
        noise = 2 * np.hypot(table["mcse"], table["result_mcse"])
        # One far draw can inflate a skewed quantity's sd, but not its interval.
        log_ratio = np.abs(np.log(table["width_ratio"] + 1e-300))
        table["shift_excess"] = (table["shift"].abs() - noise) / _MOST_SHIFT
        table["width_excess"] = (log_ratio - noise) / _MOST_LOG_RATIO
        table["excess"] = np.fmax(table["shift_excess"], table["width_excess"])
        return table.assign(kind=grouped["kind"].first())

    def _largest(self, kinds: Sequence[str]) -> str:
        table, clauses = self._summary, []
        large = table[table["kind"].isin(kinds) & (table["excess"] > 1)]
        for _, rows in large.groupby("result", sort=False):
            for (name, quantity), row in rows.nlargest(_MOST_NAMED, "excess").iterrows():
                width = f"{row['width_ratio']:.2f} times as wide"
                if row["shift_excess"] <= 1:
                    clauses.append(f"{name} makes the interval of {quantity} {width}")
                else:
                    also = f", with an interval {width}" * bool(row["width_excess"] > 1)
                    clauses.append(f"{name} moves {quantity} by {abs(row['shift']):.2f} sd{also}")
        return "; ".join(clauses)

    @property
    def verdict(self) -> str:
        """Whether the differences matter, above all for effects, averages and contrasts."""
        gaps = (
            f" The model of {name} has nothing that means the same as {listing(quantities)}."
            for name, quantities in self._unmatched.items()
            if quantities
        )
        return self._finding() + "".join(gaps)

    def _finding(self) -> str:
        if effects := self._largest(KINDS[:2]):
            return f"The differences matter for what you would report: {effects}."
        if others := self._largest(KINDS[2:]):
            return f"The differences do not matter for effects or averages, but {others}."
        return f"The differences do not matter: every result agrees with {self._reference}."

    def plot(self, *, ax: Axes = None) -> Axes:
        """Each quantity's interval against the reference's; the shifts over time of the curves
        that differ most; and those of the latents. Takes three axes."""
        return plot_comparison(self._summary.reset_index(), self._details, self._reference, ax)

    def _card(self) -> Card:
        times = (f"{name} {time:.3g} s" for name, time in self._seconds.items() if time >= 0)
        table = self._summary[["shift", "width_ratio"]]
        order = table.index.get_level_values("quantity").unique()
        wide = table.unstack("result", sort=False).loc[order].round(2)
        if (errors := self._summary["mcse"].groupby("quantity").first()).any():
            wide["mcse", self._reference] = errors.round(2)
        facts = {
            "shift": f"of the mean, in posterior sd of {self._reference}",
            "width_ratio": f"of the 95% interval to that of {self._reference}",
            "time": ", ".join(times),
        }
        notes = [f"Warning: {self._note}"] if self._note else []
        return Card(f"Comparison with {self._reference}", facts, wide, [*notes, self.verdict])


def _responses(problem: Problem, shared: Sequence[Hashable]) -> Floats:
    rows = problem.rows
    of_family = problem.spec.family._data_of(rows).values()
    values = np.vstack([rows.curve, rows.time, rows.y, rows.censored, *of_family])
    return values[:, row_order(problem, shared)]


def _covariate(problem: Problem, column: Hashable, is_label: bool) -> Floats:
    """Its sorted values; or a label's sorted counts, which the order of its levels leaves alone."""
    frame = problem.spec.formula.derive(problem.table.frame)
    values = problem.encoder.codings[column].read(frame[column].iloc[problem.obs])
    return np.sort(np.unique(values, return_counts=True)[1] if is_label else values)


def _same_data(one: Problem, two: Problem, shared: Sequence[Hashable]) -> bool:
    for column in set(one.encoder.codings) & set(two.encoder.codings):
        is_label = any(isinstance(p.encoder.codings[column], Levels) for p in (one, two))
        if not np.array_equal(_covariate(one, column, is_label), _covariate(two, column, is_label)):
            return False
    return np.array_equal(_responses(one, shared), _responses(two, shared))


def compare_posteriors(**results: Any) -> Comparison:
    """Compare fits and posteriors of the same data with the last one, the reference.

    A `Fit` enters with its estimates, their standard errors, and the latents given them. Effects
    are compared in the reference's coding, whatever the others' reference levels or centring. One
    that another model lacks, or in which it means something else, is named in the verdict.

    Parameters
    ----------
    **results : Fit, Posterior, or ArviZ's container
        Two or more, each under the name to show, such as ``laplace=fit, nuts=posterior``. A
        container is what ``pm.sample`` returns for ``build()`` of another result's model.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> model = gg.GGPFR(pbc, response="hepato", time="day", curve="id", family="bernoulli")
    >>> comparison = gg.compare_posteriors(laplace=model.fit(), ep=model.fit("ep"))
    >>> round(float(comparison.table.loc[("laplace", "eta"), "shift"]), 1)
    0.3
    """
    ours = [result for result in results.values() if isinstance(result, Result)]
    containers = {name: result for name, result in results.items() if is_container(result)}
    if not ours or len(results) < 2 or len(ours) + len(containers) < len(results):
        raise ValueError(
            "compare_posteriors takes two or more of Fit, Posterior and pm.sample's result by "
            "name, with one of the first two among them and the reference last: "
            "compare_posteriors(laplace=fit, nuts=posterior)."
        )
    results |= {name: as_posterior(name, draws, ours) for name, draws in containers.items()}
    *others, (reference_name, reference) = results.items()
    wanted = {label: own._problem for label, own in reference._responses().items()}
    shared = {label: problem.spec.effect_columns for label, problem in wanted.items()}
    for name, result in results.items():
        result._problem.require_local("compare_posteriors")
        if (responses := result._responses()).keys() != wanted.keys():
            raise ValueError(
                f"{name!r} and {reference_name!r} have different responses. Choose one of each, "
                "as in joint['y']."
            )
        for label, own in responses.items():
            shared[label] = [x for x in shared[label] if x in own._problem.spec.effect_columns]
    for name, result in results.items():
        pairs = result._responses().items()
        if not all(_same_data(own._problem, wanted[k], shared[k]) for k, own in pairs):
            raise ValueError(
                f"{name!r} and {reference_name!r} come from different data, so their posteriors "
                "cannot be compared. Fit both to the same rows."
            )
    note = ""
    if not reference.converged:
        note = (
            f"The reference {reference_name!r} has not converged, so a shift may be its "
            "error. Run it longer."
        )
        warn(note, ConvergenceWarning)
    renamed = {name: f"reference_{name}" for name in ("mean", "sd", "width")}
    # Like is compared with like, so the averages are the model's if any result's are.
    populations = {
        own._population(None, None) for x in results.values() for own in x._responses().values()
    }
    population = "model" if "model" in populations else "curves"

    def answers_of(result: Result) -> pd.DataFrame:
        with progress_bars(all(given._progressbar for given in ours)):
            return answers(result, population, reference, shared)

    base = answers_of(reference).rename(columns=renamed)
    base = base[base["reference_sd"] > 1e-12 * base["reference_mean"].abs()]
    tables, reported = [], base.loc[base["kind"].isin(KINDS[:2]), "quantity"].unique()
    unmatched = {}
    for name, result in others:
        answer = answers_of(result).rename(columns={"mcse": "result_mcse"})
        unmatched[name] = reported[~np.isin(reported, answer["quantity"].unique())].tolist()
        answer = answer[["quantity", "place", "result_mcse", *renamed]]
        tables.append(base.merge(answer, on=["quantity", "place"]).assign(result=name))
    details = pd.concat(tables, ignore_index=True)
    details["shift"] = (details["mean"] - details["reference_mean"]) / details["reference_sd"]
    details["sd_ratio"] = details["sd"] / details["reference_sd"]
    details["width_ratio"] = details["width"] / details["reference_width"]
    seconds = {name: result.seconds for name, result in results.items()}
    return Comparison(details, seconds, note, unmatched)
