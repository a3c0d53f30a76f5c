"""Several answers to one model, against a reference."""

from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.parameters.parameter import element_names
from ggpfr_pm.plots.accuracy import plot_comparison
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.effects.averages import usual_reports
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import ConvergenceWarning, warn

_LATENTS_FOR_ERROR = 100
_TIMES_OF_AVERAGES = 15
_COLUMNS = ["mean", "sd", "lower", "upper"]
# Beyond Monte Carlo error. Either can cut the coverage of a 95% interval by a point or more.
_MOST_SHIFT, _MOST_LOG_RATIO = 0.3, 0.15


class Comparison(Displayed):
    """The differences from the reference, from `compare_posteriors`."""

    def __init__(self, details: pd.DataFrame, seconds: dict[str, float], note: str) -> None:
        self._details, self._seconds, self._note = details, seconds, note
        self._reference = list(seconds)[-1]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each result and quantity: a parameter's element, a β(t), the population's
        ``average``, a ``contrast`` of one of the first three factors, or ``eta``. For an ordinal
        response the averages and contrasts are of its top category.

        `shift` is the difference of the means in the reference's sd, and `sd_ratio` the ratio
        of the sds; over a curve they are the mean absolute shift and the mean ratio. `mcse` is
        the reference's Monte Carlo error in the units of `shift`. `seconds` and
        `reference_seconds` are the times taken.
        """
        details = self._details.copy()
        is_curve = details["kind"] != "parameter"
        details.loc[is_curve, "shift"] = details["shift"].abs()
        grouped = details.groupby(["result", "quantity"], sort=False)
        table = grouped[["shift", "sd_ratio", "mcse"]].mean()
        table["seconds"] = table.index.get_level_values("result").map(self._seconds)
        table["reference_seconds"] = self._seconds[self._reference]
        return table

    @property
    def verdict(self) -> str:
        """Whether the differences matter, above all for effects, averages and contrasts."""
        table, grouped = self.table, self._details.groupby(["result", "quantity"], sort=False)
        # One far draw can inflate a skewed quantity's sd, but not its interval.
        width = grouped["width_ratio"].mean()
        noise = 2 * np.hypot(table["mcse"], grouped["result_mcse"].mean())
        excess = np.fmax(
            (table["shift"].abs() - noise) / _MOST_SHIFT,
            (np.abs(np.log(width + 1e-300)) - noise) / _MOST_LOG_RATIO,
        )
        is_effect = grouped["is_effect"].first()

        def worst(chosen: pd.Series) -> str:
            large = excess[chosen & (excess > 1)]
            return "; ".join(
                f"{name} moves {quantity} by {abs(table['shift'][name, quantity]):.1f} sd, with "
                f"an interval {width[name, quantity]:.2f} times as wide"
                for name, quantity in large.groupby("result", sort=False).idxmax()
            )

        if effects := worst(is_effect):
            return f"The differences matter for what you would report: {effects}."
        if others := worst(~is_effect):
            return f"The differences do not matter for effects or averages, but {others}."
        return f"The differences do not matter: every result agrees with {self._reference}."

    def plot(self, *, ax: Axes = None) -> Axes:
        """The shifts of the parameters, the curves over time and the latents. Takes three axes."""
        return plot_comparison(self._details, self._reference, ax)

    def _card(self) -> Card:
        times = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in self._seconds.items())
        table = self.table[["shift", "sd_ratio"]]
        order = table.index.get_level_values("quantity").unique()
        wide = table.unstack("result", sort=False).loc[order].round(2)
        wide["mcse", self._reference] = self.table["mcse"].groupby("quantity").first().round(2)
        facts = {"shift": f"in posterior sd of {self._reference}", "time": times}
        notes = [f"Warning: {self._note}"] if self._note else []
        return Card(f"Comparison with {self._reference}", facts, wide, [*notes, self.verdict])


def _answer(result: Result) -> pd.DataFrame:
    """The `mean`, `sd` and 95% interval of each quantity, at each `place` along it."""
    problem = result._problem
    summary = result.summary().iloc[np.prod(problem.structure.curves.coefficients.shape) :]
    curves = result.coefficients()
    if isinstance(result, Posterior):
        eta = result._predictor.eta.mean(axis=0), result._predictor.eta.std(axis=0)
    else:
        plug_in = result.predict(parameters="fixed").iloc[problem.obs]
        eta = plug_in[["latent_mean", "latent_sd"]].to_numpy().T
    order = _canonical(result)[0]
    effects = [n for p in problem.parameters if p.role == "coefficient" for n in element_names(p)]
    columns = {"quantity": summary.index, "is_effect": summary.index.isin(effects), "place": 0}
    estimates = summary.rename(columns={"estimate": "mean"})[_COLUMNS]
    # The upper end of a variance or a lengthscale would swamp the lower, and is the noisier.
    positive = [p for p in problem.parameters if np.all(p.lower == 0) and not p.ordered]
    is_log = summary.index.isin([name for p in positive for name in element_names(p)])
    estimates.loc[is_log, ["lower", "upper"]] = np.log(
        estimates[["lower", "upper"]][is_log].clip(1e-300)
    )
    parts = [estimates.assign(kind="parameter", **columns)]
    lines = [curves[["time", *_COLUMNS]].assign(quantity="β(t): " + curves["term"])]
    time = np.linspace(*problem.structure.spline.span, _TIMES_OF_AVERAGES)
    for name, bands in usual_reports(result, time).items():
        line = pd.DataFrame(bands)[_COLUMNS]
        lines.append(line.assign(time=problem.encoder.time.restore(time), quantity=name))
    over_time = pd.concat(lines, ignore_index=True).assign(kind="curve", is_effect=True)
    place = over_time.groupby("quantity").cumcount()
    parts.append(over_time.assign(place=place, time_name=str(problem.spec.time)))
    latents = {"place": range(len(order)), "mean": eta[0][order], "sd": eta[1][order]}
    latents |= {"lower": 0.0, "upper": latents["sd"]}
    parts.append(pd.DataFrame(latents).assign(kind="eta", quantity="eta", is_effect=False))
    answer = pd.concat(parts, ignore_index=True)
    errors = _monte_carlo_error(result)
    mcse = answer["quantity"].map(errors).astype(float).fillna(errors.get("β(t): Intercept", 0.0))
    return answer.assign(width=answer.pop("upper") - answer.pop("lower"), mcse=mcse)


def _canonical(result: Result) -> tuple[Any, Floats]:
    """The fitted rows in an order that does not depend on the table's, and their values."""
    rows = result._problem.rows
    order = np.lexsort((*rows.content()[1:], rows.time, rows.curve))
    of_family = result._problem.spec.family._data_of(rows).values()
    return order, np.vstack([rows.curve, rows.time, rows.y, *of_family])[:, order]


def _same_data(first: Result, second: Result) -> bool:
    if not np.array_equal(_canonical(first)[1], _canonical(second)[1]):
        return False
    one, two = first._problem, second._problem
    fitted = [
        (p.encoder, p.encoder.spec.formula.derive(p.table.frame).iloc[p.obs]) for p in (one, two)
    ]
    for column in set(one.encoder.codings) & set(two.encoder.codings):
        a, b = (e.codings[column].read(frame[column]) for e, frame in fitted)
        if not np.array_equal(np.sort(a), np.sort(b)):
            return False
    return True


def _monte_carlo_error(result: Result) -> dict[str, float]:
    if not isinstance(result, Posterior):
        return {}
    problem, predictor = result._problem, result._predictor
    flat = np.hstack([draws.reshape(len(draws), -1) for draws in predictor.draws.values()])
    sizes = dict(zip(problem.names.elements, result._effective_size(flat), strict=True))
    basis = problem.structure.spline(np.linspace(*problem.structure.spline.span, 5))
    for j, term in enumerate(problem.structure.curves.names):
        sizes[f"β(t): {term}"] = result._effective_size(
            predictor.draws[problem.structure.curves.coefficients.name][:, j] @ basis.T
        ).mean()
    some = predictor.eta[:, :: max(1, predictor.eta.shape[1] // _LATENTS_FOR_ERROR)]
    sizes["eta"] = result._effective_size(some).mean()
    return {quantity: float(size**-0.5) for quantity, size in sizes.items()}


def compare_posteriors(**results: Result) -> Comparison:
    """Compare fits and posteriors of the same data with the last one, the reference.

    A `Fit` enters with its estimates, their standard errors, and the latents given them.

    Parameters
    ----------
    **results : Fit or Posterior
        Two or more, each under the name to show, such as ``laplace=fit, nuts=posterior``.
    """
    if len(results) < 2 or not all(isinstance(result, Result) for result in results.values()):
        raise ValueError(
            "compare_posteriors takes two or more of Fit and Posterior by name, the reference "
            "last: compare_posteriors(laplace=fit, nuts=posterior)."
        )
    *others, (reference_name, reference) = results.items()
    for name, result in results.items():
        result._problem.require_local("compare_posteriors")
        if not _same_data(result, reference):
            raise ValueError(
                f"{name!r} and {reference_name!r} come from different data, so their posteriors "
                "cannot be compared. Fit both to the same rows."
            )
    note = ""
    if not reference.converged:
        note = (
            f"The reference {reference_name!r} has not converged, so a shift may be its own "
            "error. Run it longer."
        )
        warn(note, ConvergenceWarning)
    renamed = {name: f"reference_{name}" for name in ("mean", "sd", "width")}
    base = _answer(reference).rename(columns=renamed)
    base = base[base["reference_sd"] > 1e-12 * base["reference_mean"].abs()]
    tables = []
    for name, result in others:
        answer = _answer(result).rename(columns={"mcse": "result_mcse"})
        answer = answer[["quantity", "place", "result_mcse", *renamed]]
        tables.append(base.merge(answer, on=["quantity", "place"]).assign(result=name))
    details = pd.concat(tables, ignore_index=True)
    details["shift"] = (details["mean"] - details["reference_mean"]) / details["reference_sd"]
    details["sd_ratio"] = details["sd"] / details["reference_sd"]
    details["width_ratio"] = details["width"] / details["reference_width"]
    return Comparison(details, {name: result.seconds for name, result in results.items()}, note)
