"""Draw data from a model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.blocks.class_chunks import Memberships, in_class
from ggpfr_pm.blocks.stacking import stack
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import LAPLACE
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.idata import by_chain, data_groups, with_effects, with_labels
from ggpfr_pm.results.draws.posterior_draws import require_room_for_draws
from ggpfr_pm.results.predictions.predictors import PointPredictor, PredictionRows
from ggpfr_pm.support import compat
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.progress import progress
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS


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


def _draw_etas(
    problem: Problem, rows: Sequence[Rows], values: Values, rng: np.random.Generator
) -> list[Floats]:
    """New latent values in these rows of each of the model's parts."""
    every = (stack(rows) if rows[1:] else rows[0]).without_responses()
    predictor, eta = PointPredictor(problem.structure, values, LAPLACE), np.empty((len(every), 1))
    with Threads() as threads:
        wanted = PredictionRows(every, index := np.arange(len(every)), 0 * index - 1)
        predictor.draw(threads, wanted, int(rng.integers(2**63)), eta)
    return np.split(eta[:, 0], np.cumsum([len(own) for own in rows[:-1]], dtype=int))


def _with_drawn_classes(
    problem: Problem, rows: list[Rows], values: Values, rng: np.random.Generator
) -> list[Rows]:
    if (classes := problem.structure.classes) is None:
        return rows
    _, first, curve = np.unique(rows[0].curve, return_index=True, return_inverse=True)
    shares = np.exp(classes.log_shares(values, classes.design(rows[0].take(first))))
    return [in_class(rows[0], Memberships(np.zeros(len(first)), shares).draw(rng)[0, curve])]


def _draw_rows(
    problem: Problem, rows: Sequence[Rows], values: Values, rng: np.random.Generator
) -> tuple[list[Floats], list[Floats]]:
    """New latent values and responses."""
    etas, structure = _draw_etas(problem, rows, values, rng), problem.structure
    return etas, [
        Likelihood.at(own, rows[k], structure.values_of(k, values)).draw(rng, etas[k])
        for k, own in enumerate(structure.responses)
    ]


def _refuse_event(problem: Problem, what: str) -> None:
    if problem.grid:
        raise NotImplementedError(
            f"{what} does not work with an event, as new events would change which rows there are. "
            "Use it on the model without the event's formula."
        )


def prior_predictive(problem: Problem, count: int, rng: np.random.Generator) -> Any:
    _refuse_event(problem, "prior_predictive")
    require_room_for_draws(problem, count)
    draws, parts = _draw_parameters(problem.prior_space, count, rng), problem.parts
    with np.errstate(all="ignore"), progress("Drawing from the prior", count) as bar:
        latent_and_response = []
        for values in draws:
            latent_and_response.append(
                _draw_rows(problem, [x.problem.rows for x in parts], values, rng)
            )
            bar.update()
    etas, responses = zip(*latent_and_response, strict=True)
    prior = {name: np.array([values[name] for values in draws]) for name in draws[0]}
    prior["eta"] = np.array([*map(np.concatenate, etas)])
    y = {part.observed: np.array([x[k] for x in responses]) for k, part in enumerate(parts)}
    groups = {
        "prior": with_effects(problem, by_chain(problem, prior, 1)),
        "prior_predictive": by_chain(problem, y, 1),
        **data_groups(problem),
    }
    for name in ("observed_data", "prior_predictive"):
        groups[name] = with_labels(problem, groups[name])
    return compat.pack(groups)


def _simulated_rows(problem: Problem) -> list[Ints]:
    """For each part, among the rows that have its covariates. Several responses keep their gaps, as
    those are the design. A hurdle's positive part takes the rows of its zero part."""
    parts = [part.problem for part in problem.parts]
    if len({own.spec.response for own in parts}) == 1:
        return [np.arange(len(own.table.rows)) for own in parts]
    read = [parts[k - 1] if own.encoder.part == "positive" else own for k, own in enumerate(parts)]
    return [np.flatnonzero(own.table.rows.observed) for own in read]


def simulate(problem: Problem, params: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    _refuse_event(problem, "simulate")
    (values,) = _draw_parameters(problem.with_values(problem.checked_values(params, False)), 1, rng)
    parts, indices = problem.parts, _simulated_rows(problem)
    rows = [part.problem.table.rows.take(index) for part, index in zip(parts, indices, strict=True)]
    rows = _with_drawn_classes(problem, rows, values, rng)
    etas, responses = _draw_rows(problem, rows, values, rng)
    frame = parts[0].problem.table.frame.copy()
    if problem.spec.has_classes:
        drawn = pd.Series(rows[0].data[CLASS][0], problem.table.positions(indices[0]))
        frame[CLASS + "_simulated" * (CLASS in frame.columns)] = drawn.reindex(
            range(len(frame))
        ).array
    for k, (part, index) in enumerate(zip(parts, indices, strict=True)):
        own, y, everywhere = part.problem, responses[k], range(len(frame))
        spec, labels, places = own.spec, own.encoder.labels, own.table.positions(index)
        name = f"{part.prefix}eta"
        frame[name + "_simulated" * (name in frame.columns)] = (
            pd.Series(etas[k], places).reindex(everywhere).array
        )
        if own.encoder.part == "zero":
            continue
        y = y * (1 - responses[k - 1]) if own.encoder.part else y
        response = pd.Series(pd.Index(labels).take(y) if labels else y, places).reindex(everywhere)
        if isinstance(frame[spec.response].dtype, pd.CategoricalDtype):
            response = response.astype(frame[spec.response].dtype)
        frame[spec.response] = response.array
        if spec.censored is not None:
            frame[spec.censored] = "none"
    frame.attrs["params"] = {name: np.asarray(value).tolist() for name, value in values.items()}
    return frame
