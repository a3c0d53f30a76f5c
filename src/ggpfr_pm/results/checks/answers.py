"""All that a result says, as one table, for a comparison with another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.parameters.parameter import element_names
from ggpfr_pm.results.effects.contrasts import usual_reports
from ggpfr_pm.results.effects.times import time_grid
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.varying import VaryingTerm
from ggpfr_pm.uncertainty.base import Uncertainty

# The latents' Monte Carlo errors are much alike, so about this many stand for them all.
_LATENTS_FOR_ERROR = 100
# An average costs a quadrature at each time, and a coefficient curve next to nothing.
_TIMES_OF_AVERAGES, _TIMES_OF_CURVES = 15, 41
KINDS = "effect", "curve", "parameter", "eta"
"""In the order of their rows. Analysts report the first two."""


def canonical(result: Result) -> tuple[Ints, Floats]:
    """The fitted rows in an order that does not depend on the table's, and their values."""
    rows = result._problem.rows
    order = np.lexsort((*rows.content()[1:], rows.time, rows.curve))
    of_family = result._problem.spec.family._data_of(rows).values()
    return order, np.vstack([rows.curve, rows.time, rows.y, rows.censored, *of_family])[:, order]


def _monte_carlo_error(result: Result, draws: Floats) -> Floats | float:
    """Of the mean of each column, in its sds."""
    return result._effective_size(draws) ** -0.5 if isinstance(result, Posterior) else 0.0


def _part(
    result: Result, uncertainty: Uncertainty, name: str, kind: str, quantity: Floats, **more: Any
) -> pd.DataFrame:
    columns = uncertainty.pointwise(quantity, 0.95)
    columns["width"] = columns.pop("upper") - columns.pop("lower")
    labels = {"quantity": name, "kind": kind, "place": range(quantity.shape[1])}
    return pd.DataFrame(labels | columns | more).assign(mcse=_monte_carlo_error(result, quantity))


def _effects(result: Result) -> Iterator[pd.DataFrame]:
    """Those of `terms`. A constant one goes by its parameter's name."""
    structure, schedule = result._problem.structure, result._problem.phases
    uncertainty = result._effect_uncertainty
    for term in structure.terms:
        for name, effect in term.effects(schedule.times, schedule.shares).items():
            if name != structure.curves.names[0]:
                label = f"coef[{name}]" if isinstance(term, LinearTerm) else f"effect {name}"
                weights = structure.on_all_coefficients(term, effect.average)
                yield _part(
                    result, uncertainty, label, "effect", uncertainty.of_coefficients(weights)
                )


def _curves(result: Result, population: str) -> Iterator[pd.DataFrame]:
    problem, structure = result._problem, result._problem.structure

    def over(time: Floats) -> dict[str, Any]:
        return {"time": problem.encoder.time.restore(time), "time_name": str(problem.spec.time)}

    time = time_grid(problem, _TIMES_OF_AVERAGES)
    for name, (uncertainty, quantity) in usual_reports(result, time, population).items():
        yield _part(result, uncertainty, name, "curve", quantity, **over(time))
    time = time_grid(problem, _TIMES_OF_CURVES)
    for curve in structure.curves.curves():
        weights = structure.on_all_coefficients(structure.curves, curve.weights(time))
        uncertainty = result._effect_uncertainty
        quantity = uncertainty.of_coefficients(weights)
        yield _part(result, uncertainty, f"β(t): {curve.name}", "curve", quantity, **over(time))


def _parameters(result: Result) -> pd.DataFrame:
    """Without the effects, and the coefficients of splines over time, which mean nothing alone."""
    problem, summary = result._problem, result.summary()
    # The upper end of a variance or a lengthscale would swamp the lower, and is the noisier.
    positive = [p for p in problem.parameters if np.all(p.lower == 0) and not p.ordered]
    is_log = summary.index.isin([name for p in positive for name in element_names(p)])
    ends = summary[["lower", "upper"]].to_numpy(copy=True)
    ends[is_log] = np.log(ends[is_log].clip(1e-300))
    shown = (
        t.coefficients for t in problem.structure.terms if isinstance(t, LinearTerm | VaryingTerm)
    )
    left_out = [*shown, *(p for p in problem.parameters if p.role == "loading")]
    is_shown = summary.index.isin([name for p in left_out for name in element_names(p)])
    columns = {"quantity": summary.index, "kind": "parameter"}
    table = pd.DataFrame(columns | {"place": 0, "mean": summary["estimate"], "sd": summary["sd"]})
    table["width"], table["mcse"] = ends[:, 1] - ends[:, 0], 0.0
    if isinstance(result, Posterior):
        flat = np.hstack([x.reshape(len(x), -1) for x in result._predictor.draws.values()])
        table["mcse"] = _monte_carlo_error(result, flat)
    return table[~is_shown]


def _latents(result: Result) -> pd.DataFrame:
    """Their sd stands for their width."""
    order, error = canonical(result)[0], 0.0
    if isinstance(result, Posterior):
        eta = result._predictor.eta
        mean, sd = eta.mean(axis=0), eta.std(axis=0)
        some = eta[:, :: max(1, eta.shape[1] // _LATENTS_FOR_ERROR)]
        error = float(np.mean(_monte_carlo_error(result, some)))
    else:
        plug_in = result.predict(parameters="fixed").iloc[result._problem.obs]
        mean, sd = plug_in[["latent_mean", "latent_sd"]].to_numpy().T
    columns = {"mean": mean[order], "sd": sd[order], "width": sd[order], "mcse": error}
    return pd.DataFrame({"quantity": "eta", "kind": "eta", "place": range(len(order))} | columns)


def answers(result: Result, population: str) -> pd.DataFrame:
    """The `mean`, `sd`, 95% `width` and `mcse` of each `quantity`, at each `place` along it."""
    parts = [*_effects(result), *_curves(result, population), _parameters(result), _latents(result)]
    table = pd.concat(parts, ignore_index=True)
    return table.sort_values("kind", key=lambda kind: kind.map(KINDS.index), kind="stable")
