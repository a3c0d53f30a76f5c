"""Choose a model's knots, factors, priors and kernels from its table, each with its reason."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ggpfr_pm.data.basis import PSpline
from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.families.base import ResponseSummary
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.parameter import Parameter, with_roles
from ggpfr_pm.parameters.priors import is_distribution
from ggpfr_pm.problem.covariances import choose_covariance
from ggpfr_pm.problem.defaults import cluster_parameters, firm_variances, lengthscales_in_time
from ggpfr_pm.problem.effect_priors import effect_priors
from ggpfr_pm.problem.labels import Label
from ggpfr_pm.problem.names import as_text
from ggpfr_pm.problem.persistence import Persistence
from ggpfr_pm.problem.raw_spread import RawSpread
from ggpfr_pm.problem.resolved import Choice, Resolved, Response, UserPriors
from ggpfr_pm.problem.scalings import choose_scalings
from ggpfr_pm.problem.term_priors import with_prior_on_levels, with_term_priors
from ggpfr_pm.problem.time_basis import choose_basis, has_visit_means
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import number
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.schedule import Schedule
from ggpfr_pm.terms.base import TableFacts, Term
from ggpfr_pm.terms.classes import CLASS_BY, Classes
from ggpfr_pm.terms.priors import EffectPriors
from ggpfr_pm.terms.registry import TERMS
from ggpfr_pm.terms.shared_gp.term import SharedGPTerm
from ggpfr_pm.terms.splines import Spline, steadied

_CURVES_A_CLASS = 3


@dataclass(frozen=True)
class Rules:
    """The defaults that have changed between releases. An earlier format's reader replaces them."""

    has_visit_means: Callable[[CodedTable], bool] = has_visit_means
    persistence: Callable[[CodedTable], Persistence | None] = Persistence.measure
    with_prior_on_levels: Callable[..., Any] = with_prior_on_levels
    effect_priors: Callable[[CodedTable, int, bool, float], EffectPriors] = effect_priors
    treats_levels_alike: bool = True
    steadied: Callable[[Spline, Schedule], Spline] = steadied


def _scales(
    table: CodedTable, persistence: Persistence | None, raw: RawSpread | None
) -> tuple[Choice, Choice]:
    """The typical size of a change in eta, for the priors of the effects and of the variances."""
    family, sd = table.spec.family, table.summary.moments["eta"].sd[0]
    scale = family.latent_scale(sd)
    reason = f"the {family.name} family's scale for responses whose rough eta has the sd {sd:.3g}"
    if persistence:
        scale = persistence.total_sd
        reason = f"the latent sd, as neighbouring responses correlate by {persistence.near:.2f}"
    of_effects = Choice("scale of the effects' priors", float(scale), reason)
    if raw and not persistence:
        scale = family.latent_scale(raw.typical_sd)
        reason = f"the rough eta has the sd {raw.typical_sd:.3g} about the mean curve"
    return of_effects, Choice("scale of the variances' priors", float(scale), reason)


def _terms(
    table: CodedTable,
    spline: Spline,
    is_penalised: bool,
    free_shapes: Floats,
    scale: float,
    rules: Rules,
) -> tuple[Term, ...]:
    """The coefficient curves, and each other kind of term that has entries."""
    spec, encoder = table.spec, table.encoder
    facts = TableFacts(
        time=spec.time,
        spline=spline,
        is_penalised=is_penalised,
        free_shapes=free_shapes,
        scale=scale,
        rough_eta=spec.family._rough_eta,
        effects=rules.effect_priors(table, spline.size, is_penalised, scale),
        names=encoder.data_names(),
        moments=table.summary.moments,
        levels={column: as_text(known.curves) for column, known in encoder.levels.items()},
        gather=table.gather,
        entries=spec.terms,
        windows=encoder.windows.by_term,
        steadied=rules.steadied,
        n_classes=spec.classes or 1,
    )
    # The curves may already hold all that an entry of a formula would add.
    entries = {**facts.entries, **facts.names}
    present = [TERMS[0], *(kind for kind in TERMS[1:] if entries[kind.argument])]
    return tuple(kind.learn(spec.terms[kind.argument], facts) for kind in present)


def _choices_of_terms(table: CodedTable, terms: tuple[Term, ...]) -> Iterator[Choice]:
    """The knots of s(), the lengthscales of gp(), and the windows of lagged() and ff()."""
    for term in (term for term in terms if term.function == "s"):
        splines = {curve.name: curve.spline for curve in term.curves()}
        for surface in term.surfaces():
            splines |= {f"{surface.name} along {axis.column}": axis.spline for axis in surface.axes}
        for name, spline in splines.items():
            reason = "ample, as the penalty sets the smoothness; they span the rows' values"
            yield Choice(f"knots of {name}", len(np.unique(spline.knots)), reason)
    for piece in (x for term in terms if isinstance(term, SharedGPTerm) for x in term.pieces):
        if len(piece.columns) > 1:
            pairs = zip(piece.columns, piece.components[-1].lengthscales, strict=True)
            value = ", ".join(f"{column.name}: {length:.2g}" for column, length in pairs)
            reason = (
                "of the joint part, in sds of each column, from a pilot fit to a sample of rows"
            )
            yield Choice(f"lengthscales of {piece.name}", value, reason)
    time = table.encoder.time
    for window in table.encoder.windows:
        noun, show = ("lags", number) if window.is_lagged else ("times", time.describe)
        nodes = window.nodes[window.shares > 0]
        value = f"{len(nodes)} {noun}, {show(nodes[0])} to {show(nodes[-1])}"
        reason = (
            f"{window.column} is measured about every {number(window.sampling.step)}, and gaps of "
            f"up to {number(window.longest_gap)} are bridged"
        ) + "; another term holds lag 0" * int(window.shares[0] == 0)
        yield Choice(f"window of {window.name}", value, reason)


def _latent_parameters(
    table: CodedTable,
    kernel: BoundKernel,
    shared: BoundKernel,
    variation: float,
    persistence: Persistence | None,
) -> tuple[list[Parameter], list[Choice]]:
    fixed = [name for name, prior in table.spec.priors.items() if not is_distribution(prior)]
    parameters, choices = kernel.parameters(variation, fixed), []
    if persistence and not persistence.shows_noise and any(leaf.pace for leaf in kernel.leaves):
        parameters = firm_variances(parameters, kernel, persistence)
        reason = "single trials cannot tell fast swings from the link's noise"
        choices.append(Choice("default priors of the Matern variances", "firm", reason))
    parameters += shared.parameters(variation / np.sqrt(2), fixed)
    return parameters + cluster_parameters(table, variation), choices


def _classes(table: CodedTable) -> Classes:
    spec, encoder = table.spec, table.encoder
    assert spec.classes is not None
    if table.n_curves < _CURVES_A_CLASS * spec.classes:
        raise DataError(
            f"{table.n_curves:,} curves are too few for {spec.classes} classes, as each needs "
            f"at least {_CURVES_A_CLASS}. Lower classes, and check that curve= names the subjects."
        )
    columns = [column for column, places in encoder.places(spec.class_by) for _ in places]
    moments = table.summary.moments[CLASS_BY]
    for column in itertools.compress(columns, moments.constant):
        raise DataError(f"Column {column!r} of class_by is the same in all curves. Leave it out.")
    classes = Classes.learn(spec.classes, encoder.names(spec.class_by), columns, moments)
    table.gather(classes.check_constant)
    return classes


def resolve(
    table: CodedTable, rules: Rules, terms: tuple[Term, ...] = (), labels: Sequence[Label] = ()
) -> Resolved:
    """The model that `table.spec` asks for. Each step depends only on its arguments.

    Any `terms` are taken as they are, and the variances change with any `labels` too.
    """
    spec, summary = table.spec, table.summary
    recommended, is_penalised = spec.formula.text is not None, isinstance(spec.basis, PSpline)
    basis, spline, of_basis = choose_basis(table, rules.has_visit_means)
    persistence = rules.persistence(table) if is_penalised and spec.kernel else None
    raw = RawSpread.measure(table)
    scale, variation = _scales(table, persistence, raw)
    choices = [of_basis, scale, variation]

    is_steady = bool(spec.variance_by == "auto" and raw and raw.is_one_curves_burst)
    free = raw.wide_shapes(spline) if raw and is_penalised and not is_steady else np.zeros((0, 0))
    if free.size:
        reason = "the curves differ far more at some times, where a penalty would hide an effect"
        choices.append(Choice("unpenalised shapes over time", free.shape[1], reason))
    terms = terms or _terms(table, spline, is_penalised, free, scale.value, rules)
    choices += _choices_of_terms(table, terms)

    of_curves, for_curves = choose_covariance(table, spline, terms, variation.value, False)
    of_clusters, for_clusters = choose_covariance(table, spline, terms, variation.value, True)
    kernel, shared = of_curves.bound, of_clusters.bound
    parameters, for_variances = _latent_parameters(
        table, kernel, shared, variation.value, persistence
    )
    parameters, ranges, for_lengthscales = lengthscales_in_time(parameters, kernel, table)
    scalings = choose_scalings(
        table, kernel, spline, raw, is_steady, rules.treats_levels_alike, labels
    )
    choices += [*for_curves, *for_clusters, *for_variances, *for_lengthscales]
    columns = ", ".join(map(str, scalings.columns)) or "nothing"
    choices.append(Choice("variance_by", columns, scalings.reason))

    eta = summary.moments["eta"]
    shares = (summary.category_counts / eta.weight).tolist()
    centre = float(eta.mean[0] + summary.moments["offset"].mean.sum())
    for_family = ResponseSummary(variation.value, table.encoder.labels, shares, centre)
    response = Response(
        family=spec.family,
        scale=scale.value,
        rough_mean=float(eta.mean[0]),
        summary=for_family,
        has_common_scale=persistence is not None and not spec.has_classes,
        terms=terms,
        parameters=with_roles(spec.family.parameters(for_family), of_kernel=False),
        noise_factors=scalings.of_noise,
    )
    resolved = Resolved(
        recommended=recommended,
        population="curves" if recommended else "model",
        units=table.units,
        basis=basis,
        is_penalised=is_penalised,
        response=response,
        of_curves=of_curves,
        of_clusters=of_clusters,
        latent_parameters=parameters,
        ranges=ranges,
        variance_by=scalings.columns,
        gp_factor=scalings.of_gp,
        user_priors=UserPriors({}, ()),
        choices=tuple(choices),
        classes=_classes(table) if spec.has_classes else None,
    )
    if not spec.priors:
        return resolved
    names, times = [p.name for p in resolved.parameters], table.phases_of(spline)
    terms, given = with_term_priors(spec.priors, terms, names, times, rules.with_prior_on_levels)
    return replace(resolved, response=replace(response, terms=terms), user_priors=given)
