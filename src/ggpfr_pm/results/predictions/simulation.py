"""Draw data from a model."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import LAPLACE
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.idata import by_chain, data_groups, with_effects, with_labels
from ggpfr_pm.results.draws.posterior_draws import require_room_for_draws
from ggpfr_pm.results.predictions.predictors import PointPredictor, PredictionRows
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.progress import progress
from ggpfr_pm.support.rows import Rows


def _draw_parameters(space: Space, count: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    draws = [space.values(rng.normal(space.centre, space.prior_sd)) for _ in range(count)]
    for name in (name for name in space.names if name in space.densities):
        for values, value in zip(draws, space.densities[name].draw(count, rng), strict=True):
            values[name] = value
    for values, penalty in itertools.product(draws, space.penalties):
        shape = np.shape(values[penalty.coefficients])
        values[penalty.coefficients] = penalty.draw(values, rng).reshape(shape)
    for values, p in itertools.product(draws, reversed(space.recoded)):
        flat = {name: np.ravel(value) for name, value in values.items()}
        values[p.name] = p.decode(flat[p.name], flat).reshape(p.shape)
    return draws


def _draw_rows(
    problem: Problem, rows: Rows, values: Values, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """New latent values and responses."""
    rows, index = rows.without_responses(), np.arange(len(rows))
    predictor, eta = PointPredictor(problem.structure, values, LAPLACE), np.empty((len(rows), 1))
    with Threads() as threads:
        wanted = PredictionRows(rows, index, 0 * index - 1)
        predictor.draw(threads, wanted, int(rng.integers(2**63)), eta)
    return eta[:, 0], Likelihood.at(problem.structure, rows, values).draw(rng, eta[:, 0])


def prior_predictive(problem: Problem, count: int, rng: np.random.Generator) -> Any:
    require_room_for_draws(problem, count)
    draws = _draw_parameters(problem.prior_space, count, rng)
    with np.errstate(all="ignore"), progress("Drawing from the prior", count) as bar:
        latent_and_response = []
        for values in draws:
            latent_and_response.append(_draw_rows(problem, problem.rows, values, rng))
            bar.update()
    eta, y = map(np.array, zip(*latent_and_response, strict=True))
    prior = {name: np.array([values[name] for values in draws]) for name in draws[0]}
    groups = {
        "prior": with_effects(problem, by_chain(problem, prior | {"eta": eta}, 1)),
        "prior_predictive": by_chain(problem, {problem.names.observed: y}, 1),
        **data_groups(problem),
    }
    for name in ("observed_data", "prior_predictive"):
        groups[name] = with_labels(problem, groups[name])
    return compat.pack(groups)


def simulate(problem: Problem, params: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    (values,) = _draw_parameters(problem.with_values(problem.checked_values(params, False)), 1, rng)
    table, spec, labels = problem.table, problem.spec, problem.encoder.labels
    index, (eta, y) = np.arange(len(table.rows)), _draw_rows(problem, table.rows, values, rng)
    response = pd.Series(pd.Index(labels).take(y) if labels else y, table.positions(index))
    frame, everywhere = table.frame.copy(), range(len(table.frame))
    response = response.reindex(everywhere)
    if isinstance(frame[spec.response].dtype, pd.CategoricalDtype):
        response = response.astype(frame[spec.response].dtype)
    frame[spec.response] = response.array
    if spec.censored is not None:
        frame[spec.censored] = "none"
    latent = pd.Series(eta, table.positions(index)).reindex(everywhere)
    frame["eta_simulated" if "eta" in frame.columns else "eta"] = latent.array
    frame.attrs["params"] = {name: np.asarray(value).tolist() for name, value in values.items()}
    return frame
