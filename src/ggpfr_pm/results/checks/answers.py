"""All that a result says, as one table, for a comparison with another."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.parameters.parameter import element_names
from ggpfr_pm.problem.event import is_event
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.matching import Matching, plain_effects
from ggpfr_pm.results.effects.contrasts import usual_factors, usual_reports
from ggpfr_pm.results.effects.times import time_grid
from ggpfr_pm.results.event.associations import association_quantity
from ggpfr_pm.results.joint.correlations import fisher_z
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


def _effects(result: Result, matching: Matching) -> Iterator[pd.DataFrame]:
    """Those of `terms`, but the intercept. A constant one goes by its parameter's name."""
    structure, schedule = result._problem.structure, result._problem.phases
    uncertainty, plain, others = result._effect_uncertainty, [], {}
    for term in structure.terms:
        for name, effect in term.effects(schedule.times, schedule.shares).items():
            weights = structure.on_all_coefficients(term, effect.average)
            if (
                isinstance(term, LinearTerm | VaryingTerm)
                and name not in structure.curves.class_names
            ):
                plain.append(weights)
            else:
                others[f"effect {name}"] = weights
    names, curves = plain_effects(matching.reference), _curves_of_covariates(matching.reference)
    stacked = np.vstack(plain)
    matched = {
        f"effect {names[i]}" if i < len(curves) else f"coef[{names[i]}]": row[None] @ stacked
        for i, row in matching.weights.items()
        if i
    }
    for label, weights in (matched | others).items():
        yield _part(result, uncertainty, label, "effect", uncertainty.of_coefficients(weights))


def _curves_of_covariates(problem: Problem) -> list[str]:
    """And the intercept."""
    curves = problem.structure.curves
    return [name for name in curves.names if name not in curves.class_names]


def _over(problem: Problem, time: Floats) -> dict[str, Any]:
    return {"time": problem.encoder.time.restore(time), "time_name": str(problem.spec.time)}


def _averages(result: Result, population: str, reference: Problem) -> Iterator[pd.DataFrame]:
    problem = result._problem
    time, factors = time_grid(problem, _TIMES_OF_AVERAGES), usual_factors(reference)
    factors = {key: levels for key, levels in factors.items() if key in problem.spec.mean_columns}
    for name, (uncertainty, quantity) in usual_reports(result, factors, time, population).items():
        yield _part(result, uncertainty, name, "curve", quantity, **_over(problem, time))


def _curves(result: Result, matching: Matching) -> Iterator[pd.DataFrame]:
    problem, structure = result._problem, result._problem.structure
    time, term = time_grid(problem, _TIMES_OF_CURVES), structure.curves
    plain = [structure.on_all_coefficients(term, curve.weights(time)) for curve in term.curves()]
    plain = plain[: len(_curves_of_covariates(problem))]
    for linear in (x for x in structure.terms if isinstance(x, LinearTerm)):
        plain += list(structure.on_all_coefficients(linear, np.eye(len(linear.names))))
    for place, name in enumerate(_curves_of_covariates(matching.reference)):
        if (row := matching.weights.get(place)) is not None:
            parts = (row[i] * plain[i] for i in np.flatnonzero(row))
            uncertainty = result._effect_uncertainty
            quantity = uncertainty.of_coefficients(sum(parts, np.zeros_like(plain[0])))
            yield _part(
                result, uncertainty, f"β(t): {name}", "curve", quantity, **_over(problem, time)
            )


def _parameters(result: Result, matching: Matching) -> pd.DataFrame:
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
        draws = (result._predictor.draws[p.name] for p in problem.parameters)
        flat = np.hstack([x.reshape(len(x), -1) for x in draws])
        table["mcse"] = _monte_carlo_error(result, flat)
    # The variance of a curve's bends, for one, belongs to the coding of its effect.
    is_recoded = summary.index.str.endswith(tuple(f"[{name}]" for name in matching.recoded))
    return table[~is_shown & ~is_recoded]


def _latents(result: Result, order: Ints) -> pd.DataFrame:
    """Their sd stands for their width."""
    error = 0.0
    if isinstance(result, Posterior):
        eta = result._predictor.eta[:, result._problem.own_rows]
        mean, sd = eta.mean(axis=0), eta.std(axis=0)
        some = eta[:, :: max(1, eta.shape[1] // _LATENTS_FOR_ERROR)]
        error = float(np.mean(_monte_carlo_error(result, some)))
    else:
        plug_in = result.predict(parameters="fixed").iloc[result._problem.obs]
        mean, sd = plug_in[["latent_mean", "latent_sd"]].to_numpy().T
    columns = {"mean": mean[order], "sd": sd[order], "width": sd[order], "mcse": error}
    return pd.DataFrame({"quantity": "eta", "kind": "eta", "place": range(len(order))} | columns)


def _correlations(result: Result) -> Iterator[pd.DataFrame]:
    """On the scale of Fisher's z."""
    table, uncertainty, z = fisher_z(result)
    for i, (first, second, part) in enumerate(table.to_numpy()):
        yield _part(
            result, uncertainty, f"correlation {first}, {second}: {part}", "effect", z[:, i : i + 1]
        )


def _of_response(
    result: Result, population: str, reference: Problem, shared: Sequence[Hashable]
) -> list[pd.DataFrame]:
    if isinstance(result._problem.spec.family, Hurdle):
        return list(_averages(result, population, reference))
    matching = Matching.of(result._problem, reference, shared)
    if is_event(result._problem.spec):
        return [*_effects(result, matching), *_curves(result, matching)]
    parts = [
        *_effects(result, matching),
        *_averages(result, population, reference),
        *_curves(result, matching),
    ]
    return [*parts, _parameters(result, matching), _latents(result, matching.order)]


def answers(
    result: Result, population: str, reference: Result, shared: Mapping[str, Sequence[Hashable]]
) -> pd.DataFrame:
    """The `mean`, `sd`, 95% `width` and `mcse` of each `quantity`, at each `place` along it.

    `shared` has, for each of the responses, the covariates that all the results have.
    """
    responses, parts = result._responses(), []
    for label, own in responses.items():
        found = _of_response(own, population, reference._responses()[label]._problem, shared[label])
        parts += [x.assign(quantity=f"{label}: " + x["quantity"]) if label else x for x in found]
    if len(responses) > 1 and getattr(result._problem.whole, "correlations", None):
        parts += _correlations(result)
    if result._problem.grid:
        labels, quantity = association_quantity(result)
        for label, own in zip(labels, quantity.T, strict=True):
            parts.append(
                _part(result, result._uncertainty, f"association {label}", "effect", own[:, None])
            )
    table = pd.concat(parts, ignore_index=True)
    return table.sort_values("kind", key=lambda kind: kind.map(KINDS.index), kind="stable")
