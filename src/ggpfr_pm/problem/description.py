"""Describe a model in words for printing: its formula, coding and numbers of rows."""

import math
from collections.abc import Sequence

import numpy as np

from ggpfr_pm.data.basis import PSpline
from ggpfr_pm.data.columns import Levels
from ggpfr_pm.data.local_time import LocalTime
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.kernels import Linear
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.names import quoted
from ggpfr_pm.terms.registry import TERMS

_FEWEST_BLOCKS_FOR_BIC = 10


def _formula(problem: Problem) -> str:
    """As `from_formula` reads it."""
    spec = problem.spec
    if spec.formula.text is not None:
        return " ".join(spec.formula.text.splitlines()).strip()
    terms = [] if spec.offset is None else [f"offset({quoted(spec.offset)})"]
    terms += [kind.in_formula(entry) for kind in TERMS for entry in spec.terms[kind.argument]]
    if spec.cluster:
        slopes = " + ".join(["1", *map(quoted, spec.random)])
        terms.append(f"({slopes} || {':'.join(map(quoted, spec.cluster))})")
    response = quoted(spec.response)
    for function, column in (("p", spec.trials), ("censored", spec.censored)):
        response = response if column is None else f"{function}({response}, {quoted(column)})"
    return f"{response} ~ {' + '.join(terms) or 1}"


def _eta(problem: Problem) -> str:
    spec, names = problem.spec, problem.encoder.names
    terms = [] if spec.offset is None else [f"offset({spec.offset})"]
    terms += [part for term in problem.structure.terms for part in term.printed()]
    if spec.cluster:
        slopes = " + ".join(["1", *names(spec.random)])
        terms.append(f"({slopes} || {':'.join(map(str, spec.cluster))})")
    for kernel, unit in ((spec.cluster_kernel, spec.cluster), (spec.kernel, spec.curve)):
        if kernel is not None:
            terms.append(f"GP({', '.join(names(spec.inputs))} | {':'.join(map(str, unit))})")
    return " + ".join(terms)


def _coding(problem: Problem) -> list[str]:
    spec, encoder = problem.spec, problem.encoder
    found = []
    if encoder.part == "zero":
        found.append(f"{spec.response}: zero → 1, positive → 0")
    elif spec.family.response == "binary":
        found.append(f"{spec.response}: {encoder.labels[0]!r} → 0, {encoder.labels[1]!r} → 1")
    elif encoder.labels:
        found.append(f"{spec.response}: {' < '.join(map(repr, encoder.labels))}")
    for column, coding in encoder.codings.items():
        if isinstance(coding, Levels):
            found.append(f"{column}: against {coding.levels[0]!r}")
        elif isinstance(coding, Visits):
            found.append(f"{column}: {' < '.join(map(repr, coding.labels))}, one unit apart")
        elif coding.kind != "numbers":
            since = "" if coding.origin is None else f" since {coding.origin}"
            since += " by the local clock" * isinstance(coding, LocalTime)
            found.append(f"{column}: in days{since}, as are its lengthscales")
    for column, value in {x.column: x.value for x in encoder.origins.values()}.items():
        found.append(f"{column}: far from zero, so it counts from {value:.12g}")
    return found


def _per_unit(slopes: str, names: Sequence[str], centres: Floats, units: Floats) -> str:
    terms = []
    for name, centre, unit in zip(names, centres.flat, units.flat, strict=True):
        shown = round(centre, 3 - math.floor(math.log10(unit)))
        terms.append(f"({name} {'+' if shown < 0 else '-'} {abs(shown):.15g}) / {unit:.4g}")
    return f"{slopes} per unit of {', '.join(terms)}"


def _standardised(problem: Problem) -> list[str]:
    spec, encoder = problem.spec, problem.encoder
    if not spec.standardize:
        return []
    found = []
    if names := encoder.names(spec.random):
        found.append(_per_unit("random slopes", names, encoder.random_origin, encoder.random_unit))
    for leaf in problem.structure.kernel.leaves + problem.structure.cluster_kernel.leaves:
        if isinstance(leaf.kernel, Linear):
            slopes = f"the slopes of {leaf.variance}"
            found.append(_per_unit(slopes, leaf.inputs.names, leaf.origin, leaf.unit))
    return found


def _cluster_kernel(problem: Problem) -> str:
    if knots := problem.structure.cluster_knots:
        return f"Matern32() at {_counted(len(knots.values), 'time')}, joined by straight lines"
    return repr(problem.spec.cluster_kernel) if problem.spec.cluster_kernel else ""


def _classes(problem: Problem) -> str:
    spec = problem.spec
    if not spec.has_classes:
        return ""
    by = f"; their shares depend on {', '.join(map(str, spec.class_by))}" * bool(spec.class_by)
    return f"{spec.classes}, each with its own mean curve{by}"


def _weights(problem: Problem) -> str:
    column, unit = problem.spec.weights, problem.encoder.weight_unit
    return "" if column is None else str(column) + f", divided by {unit:.4g}" * (unit != 1)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def bic_caveat(problem: Problem) -> str | None:
    """A caution if there are too few independent blocks for BIC; otherwise None."""
    if problem.n_blocks >= _FEWEST_BLOCKS_FOR_BIC:
        return None
    return (
        f"BIC counts {'clusters' if problem.spec.cluster else 'curves'}, and with "
        f"{problem.n_blocks} it charges only {math.log(problem.n_blocks):.1f} for a parameter, "
        "where AIC charges 2. So it favours large models: compare by AIC or by loo()."
    )


def _counts(problem: Problem) -> str:
    summary, empty = problem.summary, problem.encoder.n_empty
    text = f"{summary.n_fitted:,} rows in {_counted(problem.n_curves, 'curve')}"
    if problem.spec.cluster:
        text += f" and {_counted(problem.n_blocks, 'cluster')}"
    for column, levels in problem.encoder.levels.items():
        text += f", crossed with {len(levels.curves):,} levels of {column}"
    if problem.spec.censored is not None and not problem.is_distributed:
        text += f"; {np.count_nonzero(problem.rows.censored):,} censored"
    if unobserved := summary.n_complete - summary.n_fitted:
        cause = "a zero or " * (problem.encoder.part == "positive")
        text += f"; {unobserved:,} left out for {cause}a missing response"
    if dropped := summary.n_table - summary.n_complete - empty:
        text += f"; {dropped:,} dropped for a missing covariate"
        text += " or an unknown part of an input curve" * bool(problem.encoder.windows)
    if empty:
        text += f"; {_counted(empty, 'empty row')} skipped"
    return text


def describe_parts(parts: Sequence[Part[Problem]]) -> dict[str, str]:
    """What all these responses have in common is said once."""
    described, found = [describe(part.problem) for part in parts], {}
    for key in dict.fromkeys(key for facts in described for key in facts if key != "eta"):
        if len({facts.get(key) for facts in described}) == 1:
            found[key] = described[0][key]
            continue
        for part, facts in zip(parts, described, strict=True):
            found |= {f"{key}, {part.label}": facts[key]} if key in facts else {}
    return found


def describe(problem: Problem) -> dict[str, str]:
    """The printed description, as heading -> text."""
    if len(problem.parts) > 1:
        return describe_parts(problem.parts)
    spec, basis = problem.spec, problem.basis
    if isinstance(basis, PSpline):
        cyclic = "" if basis.period is None else f", with the period {basis.period:g}"
        size = problem.structure.spline.size
        splines = f"{size} penalised splines{cyclic}" if size > 1 else "a constant"
    else:
        knots = basis.knots if isinstance(basis.knots, str) else "given"
        splines = f"{basis.size} B-splines of degree {basis.degree}, {knots} knots"
    facts = {
        "formula": _formula(problem),
        "eta": _eta(problem),
        "family": f"{spec.family.name}, {spec.family.link} link",
        "kernel": repr(spec.kernel),
        "cluster kernel": _cluster_kernel(problem),
        "variances": f"change with {', '.join(map(str, problem.variance_by))}"
        * bool(problem.variance_by),
        "classes": _classes(problem),
        "basis": splines,
        "coding": "; ".join(_coding(problem)),
        "standardised": "; ".join(_standardised(problem)),
        "weights": _weights(problem),
        "given priors": ", ".join(spec.priors),
        "data": _counts(problem),
    }
    return {key: fact for key, fact in facts.items() if fact}
