"""Draw data from a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import LAPLACE
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.predictions.predictors import PointPredictor, PredictionRows


def _draw_parameters(space: Space, rng: np.random.Generator) -> dict[str, Any]:
    values = space.values(rng.normal(space.centre, space.spread))
    for p in space.free:
        if p.name in space.densities:
            values[p.name] = space.densities[p.name].draw(rng)
    for penalty in space.penalties:
        shape = np.shape(values[penalty.coefficients])
        values[penalty.coefficients] = penalty.draw(values, rng).reshape(shape)
    return values


def simulate(problem: Problem, params: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    values = _draw_parameters(problem.with_values(problem.checked_values(params, False)), rng)
    table, spec, labels = problem.table, problem.spec, problem.encoder.labels
    rows, index = table.rows.without_responses(), np.arange(len(table.rows))
    predictor, eta = PointPredictor(problem.structure, values, LAPLACE), np.empty((len(rows), 1))
    with Threads() as threads:
        predictor.draw(
            threads, PredictionRows(rows, index, 0 * index - 1), int(rng.integers(2**63)), eta
        )
    y = Likelihood.at(problem.structure, rows, values).draw(rng, eta[:, 0])
    response = pd.Series(pd.Index(labels).take(y) if labels else y, table.positions(index))
    frame, everywhere = table.frame.copy(), range(len(table.frame))
    response = response.reindex(everywhere)
    if isinstance(frame[spec.response].dtype, pd.CategoricalDtype):
        response = response.astype(frame[spec.response].dtype)
    frame[spec.response] = response.array
    latent = pd.Series(eta[:, 0], table.positions(index)).reindex(everywhere)
    frame["eta_simulated" if "eta" in frame.columns else "eta"] = latent.array
    frame.attrs["params"] = {name: np.asarray(value).tolist() for name, value in values.items()}
    return frame
