"""Priors that are given by a term's name, such as ``priors={"age": pm.Normal.dist(0, 0.1)}``."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.parameters.densities import joined, normal_arguments
from ggpfr_pm.parameters.priors import is_distribution
from ggpfr_pm.problem.resolved import Resolved, UserPriors
from ggpfr_pm.support.errors import DataWarning, check_choice, listing, warn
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


def with_prior_on_levels(curves: VaryingTerm, prior: Any, times: Schedule) -> VaryingTerm | None:
    """A normal prior that is the same for all of a curve's coefficients goes to its level.

    Any other prior has to replace the penalty. That gives a warning, and None.
    """
    if (arguments := normal_arguments(prior)) is not None:
        with contextlib.suppress(ValueError):
            means, sds = (np.broadcast_to(x, curves.coefficients.shape) for x in arguments)
            if not (np.ptp(means, axis=1).any() or np.ptp(sds, axis=1).any()):
                pairs = zip(means[:, 0], sds[:, 0], strict=True)
                levels = dict(zip(curves.names, pairs, strict=True))
                calmer = curves.with_smaller_changes(sds[:, 0])
                return calmer.with_effect_priors(levels, times.times, times.shares)
    warn(
        f"This prior of {curves.coefficients.name!r} replaces the penalty that keeps the curves "
        "smooth, so between visits their bands may be vast. To keep the penalty, give a "
        f"pm.Normal.dist() by the name of a curve: {listing(curves.names)}.",
        DataWarning,
    )
    return None


def with_term_priors(
    priors: Mapping[str, Any],
    terms: Sequence[Term],
    parameter_names: Collection[str],
    times: Schedule,
    on_levels: Callable[[VaryingTerm, Any, Schedule], VaryingTerm | None],
) -> tuple[tuple[Term, ...], UserPriors]:
    """The terms with the user's normal priors in place, and where each of `priors` applies."""
    left, of_effects, found = dict(priors), dict[str, str](), []
    for term in terms:
        names, whole = list(term.effects(times.times, times.shares)), term.coefficients.name
        given = dict.fromkeys(names, whole) if whole in priors else {}
        for key in (key for key in priors if key in parameter_names and _named(key, names)):
            warn(
                f"{key!r} in priors names both a term and one of the model's own parameters, and "
                f"its prior goes to the parameter. To give it to the term, or to end this warning, "
                f"rename the column {key!r}.",
                DataWarning,
            )
        # A dummy variable's name is longer than its label's, so it comes later and wins.
        keys = [key for key in left if key not in parameter_names]
        for key in sorted(keys, key=lambda key: len(str(key))):
            if matched := _named(key, names):
                _check(key, left.pop(key), term, priors)
                given |= dict.fromkeys(matched, key)
        of_effects |= given
        arguments = {name: normal_arguments(priors[k]) for name, k in given.items() if k != whole}
        if normal := {name: (float(x[0]), float(x[1])) for name, x in arguments.items() if x}:
            term = term.with_effect_priors(normal, times.times, times.shares)
        if isinstance(term, VaryingTerm) and term.penalty and is_distribution(left.get(whole)):
            penalised = on_levels(term, left[whole], times)
            if penalised is not None:
                term = penalised
                del left[whole]
        found.append(term)
    known = [*parameter_names, *(name for term in found for name in term.effect_priors())]
    for name in left:
        check_choice("parameter or term", name, known)
    return tuple(found), UserPriors(of_effects, tuple(left))


def parameter_priors(priors: Mapping[str, Any], resolved: Resolved) -> dict[str, Any]:
    """The user's priors by parameter. If a term's are not all normal, they are joined into one."""
    keys = resolved.user_priors.of_effects
    found = {name: priors[name] for name in resolved.user_priors.of_parameters}
    for term in resolved.response.terms:
        whole, normal = term.coefficients.name, term.effect_priors()
        given = {name: priors[keys[name]] for name in normal if keys.get(name, whole) != whole}
        if not all(map(normal_arguments, given.values())):
            found[whole] = joined([given.get(name, pair) for name, pair in normal.items()])
    return found
