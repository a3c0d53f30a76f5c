"""Evaluate a user's kernel, family and priors at a few fixed points.

A file holds no code. It holds these values instead, so that `load` can tell whether the code that
it is given is the code that was fitted.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import xarray as xr

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.parameters.parameter import Parameter, typical_value
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.storage.arguments import is_user_kernel, user_code, write_arguments
from ggpfr_pm.support.arrays import Floats, Ints, Values

Groups = Mapping[str, xr.Dataset]
"""The groups of a netCDF file, by name."""

_PLACES = 8
_MULTIPLES = (1e-3, 0.1, 0.5, 1.0, 2.0, 10.0, 1e3)
# JSON has no infinity.
_HUGE = 1e300


def saved_values(problem: Problem, groups: Groups) -> Values:
    """The parameters at a fit's estimate, or at a posterior's first draw."""
    if "estimate" in groups:
        return {p.name: groups["estimate"][p.name].to_numpy()[()] for p in problem.parameters}
    return {
        p.name: typical_value(p) if p.fixed else groups["posterior"][p.name].to_numpy()[0, 0]
        for p in problem.parameters
    }


def _some_rows(order: Ints) -> Ints:
    """Pairs of neighbours, spread over the whole order, to probe short and long distances."""
    places = np.arange(_PLACES) * max(len(order) - 2, 0) // (_PLACES - 1)
    return order.take(np.append(places, places + 1), mode="clip")


def _default_priors(parameters: Iterable[Parameter]) -> Iterator[Floats]:
    for p in parameters:
        yield from (
            np.asarray(setting, dtype=float) for setting in (p.typical, p.spread, p.lower, p.upper)
        )


def _kernel(argument: str, problem: Problem, values: Values, _: list[str]) -> Iterator[Floats]:
    kernel, rows = getattr(problem.structure, argument), problem.rows
    some = _some_rows(np.lexsort((rows.time, rows.curve)))
    left, right = np.indices((len(some), len(some))).reshape(2, -1)
    pairs = kernel.pairs(kernel.prepare(rows.inputs[:, some]), left[None], right)
    for leaf, of_leaf in zip(kernel.leaves, pairs, strict=True):
        if is_user_kernel(leaf.kernel):
            yield leaf.kernel.evaluate(of_leaf, **leaf.arguments(values))
            yield from _default_priors(leaf.parameters)


def _family(problem: Problem, values: Values, _: list[str]) -> Iterator[Floats]:
    structure, family = problem.structure, problem.spec.family
    rows = problem.rows.take(_some_rows(np.argsort(problem.rows.y, kind="stable")))
    scores = {"scores": problem.encoder.scores} if isinstance(family, Ordinal) else {}
    likelihood = Likelihood.at(structure, rows, values, **scores)
    eta = problem.resolved.response.rough_mean + structure.scale * np.linspace(1, -1, len(rows))
    yield likelihood.log_density(eta) + likelihood.constant()
    yield from (likelihood.mean(eta), likelihood.variance(eta))
    yield from _default_priors(p for p in problem.parameters if p.name in likelihood.sizes)


def _priors(problem: Problem, values: Values, names: list[str]) -> Iterator[Floats]:
    # A prior given by a term's name is joined into that of the constant coefficients.
    for name in (name if name in values else "coef" for name in names):
        if (density := problem.prior_space.densities.get(name)) is not None:
            for multiple in _MULTIPLES:
                # The 1 keeps the tolerance from vanishing where a log density is near 0.
                yield np.array([density(multiple * np.ravel(values[name]))[0], 1.0])


_PROBES: dict[str, Callable[..., Iterator[Floats]]] = {"family": _family, "priors": _priors}
_PROBES |= {name: functools.partial(_kernel, name) for name in ("kernel", "cluster_kernel")}


def fingerprint(
    problem: Problem, values: Values, code: Mapping[str, list[str]]
) -> dict[str, list[list[float]]]:
    """The values at the fixed points, for each argument that is the user's code."""
    with np.errstate(all="ignore"):
        return {
            argument: [
                np.nan_to_num(np.ravel(part), nan=_HUGE, posinf=_HUGE, neginf=-_HUGE).tolist()
                for part in _PROBES[argument](problem, values, names)
            ]
            for argument, names in code.items()
        }


def fingerprints(problem: Problem, values: Values) -> dict[str, list[list[float]]]:
    """Those of all the responses, one after another. None is needed if the file holds all."""
    found: dict[str, list[list[float]]] = {}
    for k, part in enumerate(problem.parts):
        own = part.problem
        code = user_code(write_arguments(own.spec, own.basis))
        for argument, numbers in fingerprint(
            own, problem.structure.values_of(k, values), code
        ).items():
            found[argument] = found.get(argument, []) + numbers
    return found


def same_fingerprint(found: list[list[float]], saved: list[list[float]]) -> bool:
    """Whether they agree, up to another machine's rounding or PyMC 5's single precision."""

    def close(one: Floats, two: Floats) -> bool:
        size = np.abs(two).max(initial=0.0, where=np.abs(two) < _HUGE)
        return one.shape == two.shape and np.allclose(one, two, rtol=0, atol=1e-6 * size)

    return len(found) == len(saved) and all(map(close, map(np.array, found), map(np.array, saved)))
