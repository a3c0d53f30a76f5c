"""Priors that are given by a term's name, such as ``priors={"age": pm.Normal.dist(0, 0.1)}``."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.parameters.densities import joined, normal_arguments
from ggpfr_pm.parameters.priors import is_distribution
from ggpfr_pm.support.errors import DataWarning, listing, warn
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.varying import VaryingTerm


def _named(key: str, names: Collection[str]) -> list[str]:
    """A term, or all the dummy variables of a label."""
    if key in names:
        return [key]
    return [name for name in names if name.startswith(f"{key}[") and ":" not in name]


def _check(key: str, prior: Any, term: Term, given: Collection[str]) -> None:
    name = term.coefficients.name
    if name in given:
        raise ValueError(f"priors has both {name!r} and its term {key!r}. Give only one of them.")
    if not is_distribution(prior) or prior.ndim:
        raise ValueError(
            f"The term {key!r} takes a distribution of one number, such as pm.Normal.dist(0, 1). "
            "To fix its effect, put that effect into an offset."
        )
    if not term.effect_priors():
        raise ValueError(
            f"The term {key!r} has no single coefficient to take a prior. Give one to {name!r}; or "
            "for a curve over time, use basis=gg.PSpline() as gg.fit does."
        )
    if term.penalty and normal_arguments(prior) is None:
        raise ValueError(
            f"The level of the curve {key!r} takes only a pm.Normal.dist() as its prior."
        )


def _keep_penalty(curves: VaryingTerm, prior: Any, schedule: Schedule) -> bool:
    """A normal prior that is the same for all of a curve's coefficients goes to its level."""
    if (arguments := normal_arguments(prior)) is None:
        return False
    try:
        means, sds = (np.broadcast_to(x, curves.coefficients.shape) for x in arguments)
    except ValueError:
        return False
    if np.ptp(means, axis=1).any() or np.ptp(sds, axis=1).any():
        return False
    curves.limit_changes(sds[:, 0])
    levels = dict(zip(curves.names, zip(means[:, 0], sds[:, 0], strict=True), strict=True))
    curves.set_effect_priors(levels, schedule.times, schedule.shares)
    return True


def apply_term_priors(
    priors: Mapping[str, Any],
    terms: Sequence[Term],
    parameter_names: Collection[str],
    schedule: Callable[[], Schedule],
    keeps_penalty: bool,
) -> dict[str, Any]:
    """Give the terms their priors, and return those that are left for whole parameters.

    Without `keeps_penalty`, any prior of the curves' coefficients replaces their penalty, as it
    does in files of formats 1 and 2.
    """
    left = dict(priors)
    for term in terms if priors else ():
        names = list(term.effects(schedule().times, schedule().shares))
        given: dict[str, Any] = {}
        # A dummy variable's own name comes after its label's, and so wins.
        for key in sorted(
            (key for key in left if key not in parameter_names), key=lambda k: len(str(k))
        ):
            if matched := _named(key, names):
                _check(key, left[key], term, priors)
                given |= dict.fromkeys(matched, left.pop(key))
        arguments = {name: normal_arguments(prior) for name, prior in given.items()}
        normal = {name: (float(x[0]), float(x[1])) for name, x in arguments.items() if x}
        if normal:
            term.set_effect_priors(normal, schedule().times, schedule().shares)
        if len(normal) < len(given):
            parts = [given.get(name, pair) for name, pair in term.effect_priors().items()]
            left[term.coefficients.name] = joined(parts)
    curves = terms[0]
    assert isinstance(curves, VaryingTerm)
    name = curves.coefficients.name
    if keeps_penalty and curves.penalty and is_distribution(left.get(name)):
        if _keep_penalty(curves, left[name], schedule()):
            del left[name]
        else:
            warn(
                f"This prior of {name!r} replaces the penalty that keeps the curves smooth, so "
                "between visits their bands may be vast. To keep the penalty, give a "
                f"pm.Normal.dist() by the name of a curve: {listing(curves.names)}.",
                DataWarning,
            )
    return left
