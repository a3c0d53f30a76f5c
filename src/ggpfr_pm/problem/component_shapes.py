"""The shapes of `PrincipalComponents`, their prior and a start, from the raw curves.

A rough eta, less a rough mean, is fitted by independent penalised splines for the curves. The sizes
of their levels, slopes and bends give the components' prior, and so their smoothness. A few steps
of EM from there give the start.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, eigh, qr

from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.blocks.runs import run_starts
from ggpfr_pm.compiled import runs
from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.families.base import Family
from ggpfr_pm.kernels.components import PrincipalComponents, Shapes
from ggpfr_pm.parameters.parameter import typical_value
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.splines import Spline, spline_components, time_spline

_MOST_SPLINES = 24
# A sample of this many curves is enough for a prior and a start.
_MOST_CURVES = 1000
_VARIANCE_STEPS, _COVARIANCE_STEPS = 15, 10
# The level, the slope and the bend each keep this share of the raw variance, so that the data can
# still show one that the rough fit missed.
_LEAST_SHARE = 0.03
# The noise, and each component at its start, have at least this share of the raw variance.
_FAINT_SHARE = 0.01
# A shape is left out if the data would give its loadings less than this share of their precision.
_LEAST_INFORMATION = 0.1


def _normal_equations(rows: Rows, family: Family, terms: Sequence[Term]) -> Floats:
    design = np.vstack(
        [*(t.columns(in_class(rows, 0)).matrix() for t in terms), family._rough_eta(rows)]
    )
    return design @ design.T


def _prior_precision(term: Term) -> Floats:
    if (penalty := term.penalty) is None:
        parameter = term.coefficients
        return np.diag(np.broadcast_to(parameter.spread, parameter.shape).ravel() ** -2.0)
    return penalty.precision({penalty.variance.name: typical_value(penalty.variance)})


def _components_of(spline: Spline) -> tuple[Floats, Ints]:
    """Columns of coefficients, the smoothest first; and for each the number of its variance."""
    if spline.period is None:
        components, n_straight = spline_components(spline)
        order = np.append(np.arange(n_straight), np.arange(spline.size - 1, n_straight - 1, -1))
        return components[:, order], np.minimum(np.arange(spline.size), n_straight)
    # A cycle's bends come in pairs of equal size, which any decomposition may turn as it likes.
    places = np.arange(1, spline.size)
    waves = (places + 1) // 2
    phases = 2 * np.pi * np.outer(np.arange(spline.size), waves) / spline.size
    bends = np.sqrt(2) * np.cos(phases - np.pi / 2 * (1 - places % 2)) / waves**2
    return np.column_stack([np.ones(spline.size), bends]), np.minimum(np.arange(spline.size), 1)


@dataclass(frozen=True)
class _Residuals:
    """The rough eta less the rough mean, for every `stride`-th curve or cluster."""

    family: Family
    terms: Sequence[Term]
    coefficients: Floats
    spline: Spline
    of_clusters: bool
    stride: int

    def __call__(self, rows: Rows) -> Floats:
        """For each curve, the Gram matrix of the components, a 1 and the residuals."""
        unit = rows.block if self.of_clusters else rows.curve
        index = np.flatnonzero(unit % self.stride == 0)
        index = index[np.argsort(unit[index], kind="stable")]
        rows, size = rows.take(index), self.spline.size + 2
        if not len(rows):
            return np.zeros((0, size, size))
        mean = self.coefficients @ np.vstack(
            [term.columns(in_class(rows, 0)).matrix() for term in self.terms]
        )
        functions = self.spline(rows.time) @ _components_of(self.spline)[0]
        parts = [functions.T, np.ones(len(rows)), self.family._rough_eta(rows) - mean]
        columns, edges = np.ascontiguousarray(np.vstack(parts)), run_starts(unit[index])
        grams = np.empty((len(edges) - 1, size, size))
        runs.cross(edges, columns, columns, grams)
        return grams


@dataclass(frozen=True)
class _RandomCurves:
    """Residuals = F c + noise for each curve, in units of their sd, with c ~ N(0, covariance)."""

    grams: Floats
    """The distinct F'F."""
    gram_of_curve: Ints
    sums: Floats
    """F' times each curve's residuals."""
    n_rows: float

    def posterior(self, covariance: Floats, noise: float) -> tuple[Floats, Floats]:
        """Each curve's mean of c, and the mean over the curves of its covariance."""
        spread = np.linalg.inv(self.grams / noise + np.linalg.inv(covariance))
        means = np.einsum("cij,cj->ci", spread[self.gram_of_curve], self.sums) / noise
        return means, np.average(spread, axis=0, weights=np.bincount(self.gram_of_curve))

    def variances(self, group: Ints) -> tuple[Floats, float]:
        """The variances of c, equal within a group, and the noise's variance (MacKay, 1992)."""
        variances, noise, grams = np.full(len(group), 0.25), 0.5, self.grams[self.gram_of_curve]
        for _ in range(_VARIANCE_STEPS):
            means, spread = self.posterior(np.diag(variances), noise)
            freedom = np.bincount(group, 1 - np.diag(spread) / variances) + 1e-9
            variances = np.maximum(
                np.bincount(group, np.mean(means**2, axis=0)) / freedom, _LEAST_SHARE
            )[group]
            fitted = np.einsum("cij,cj->ci", grams, means)
            squares = self.n_rows + np.sum(means * (fitted - 2 * self.sums))
            noise = max(squares / max(self.n_rows - len(means) * freedom.sum(), 1), _FAINT_SHARE)
        return variances, noise

    def leading_loadings(self, variances: Floats, noise: float, count: int) -> Floats:
        covariance = np.diag(variances)
        for _ in range(_COVARIANCE_STEPS):
            means, spread = self.posterior(covariance, noise)
            covariance = means.T @ means / len(means) + spread
        mean_gram = self.grams[self.gram_of_curve].sum(axis=0) / self.n_rows
        root = np.linalg.cholesky(covariance)
        sizes, vectors = eigh(root.T @ mean_gram @ root)
        sizes, loadings = sizes[::-1][:count], root @ vectors[:, ::-1][:, :count]
        return loadings * np.sqrt(np.clip(_FAINT_SHARE / np.maximum(sizes, 1e-12), 1, 4))


def _cubic_pieces(spline: Spline, coefficients: Floats) -> tuple[Floats, Floats]:
    """The edges and the powers of `Shapes`, from four values in each piece."""
    edges, shares = np.unique(spline.knots), np.linspace(0, 1, 4)
    times = edges[:-1, None] + np.diff(edges)[:, None] * shares
    values = (spline(times.ravel()) @ coefficients).reshape(*times.shape, -1)
    return edges, np.linalg.inv(np.vander(shares, increasing=True)) @ values


def learn_shapes(
    table: CodedTable,
    kernel: PrincipalComponents,
    of_mean: Spline,
    terms: Sequence[Term],
    variation: float,
    of_clusters: bool,
) -> Shapes:
    """`of_mean` is the basis of β(t), and `variation` is eta's typical sd."""
    spec, n_times, n_components = table.spec, len(table.summary.times), kernel.n
    n_units, unit = (table.n_blocks, "clusters") if of_clusters else (table.n_curves, "curves")
    if spec.time not in spec.inputs:
        raise ValueError(f"{kernel!r} runs over the time, so add {spec.time!r} to inputs.")
    if n_components >= min(n_times, n_units):
        raise DataError(
            f"{kernel!r} needs more {unit} and more distinct times than components, and this "
            f"table has {n_units:,} and {n_times:,}. Lower n, or use gg.fit's default kernel."
        )
    spline = time_spline(of_mean, table.schedule, min(n_times + 2, _MOST_SPLINES))
    family, gather = spec.family, table.gather
    terms = [term for term in terms if not isinstance(term, CrossedTerm)]
    sums = sum(gather(_normal_equations, family, terms), np.zeros(())) / variation**2
    prior = block_diag(*map(_prior_precision, terms))
    centre = np.concatenate([typical_value(term.coefficients).ravel() for term in terms])
    mean = solve_positive(sums[:-1, :-1] + prior, sums[:-1, -1] + prior @ centre)
    stride = -(-n_units // _MOST_CURVES)
    grams = np.concatenate(gather(_Residuals(family, terms, mean, spline, of_clusters, stride)))
    n_rows = grams[:, -2, -2].sum()
    sd = max(np.sqrt(grams[:, -1, -1].sum() / n_rows), 1e-6 * variation)
    distinct, gram_of_curve = np.unique(grams[:, :-2, :-2], axis=0, return_inverse=True)
    curves = _RandomCurves(distinct, gram_of_curve.ravel(), grams[:, :-2, -1] / sd, n_rows)

    components, group = _components_of(spline)
    variances, noise = curves.variances(group)
    signal = variances * np.einsum("cii->ci", grams[:, :-2, :-2])
    information = stride * np.sum(signal / (noise + signal), axis=0) / n_components
    count = max(np.sum(information > _LEAST_INFORMATION), n_components + 2)
    start = curves.leading_loadings(variances, noise, n_components)[:count]
    prior_sd = np.sqrt(variances[:count, None] / n_components)
    # The loadings held at zero are those of the shapes that tell the components apart best.
    sizes = np.sqrt(np.mean(signal, axis=0) / variances)[:count, None]
    rotation, triangle, pivots = qr((start * sizes).T, pivoting=True)
    is_free = np.ones(start.shape, dtype=bool)
    is_free[pivots[:n_components]] = np.tri(n_components, dtype=bool)
    start = start @ (rotation * np.where(np.diag(triangle) < 0, -1, 1)) / prior_sd
    # A rough eta varies less than the true one where the responses are few categories or counts.
    size = max(sd, variation) if family.is_discrete else sd
    edges, powers = _cubic_pieces(spline, components[:, :count] * prior_sd.T * size)
    return Shapes(edges, powers, spline.period is not None, start, is_free)
