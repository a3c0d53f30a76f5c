"""Coefficient curves: β₀(t) + Σ uⱼ βⱼ(t), each a B-spline Φ(t)'bⱼ (Section 2.1)."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, Tied, typical_value
from ggpfr_pm.parameters.penalty import Penalty
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import Columns, Effect, EffectCurve, TableFacts, Term
from ggpfr_pm.terms.classes import CLASS, curve_names
from ggpfr_pm.terms.priors import BEND_SD, EFFECT_SD, SMOOTHING_SPREAD
from ggpfr_pm.terms.splines import Spline, spline_components, with_free_shapes

# A longer grid is seldom shared, and its basis is too large to keep.
_LONGEST_SHARED_GRID = 5000


class _SplineColumns:
    """The products uⱼ Φ(t), which are never formed. Times that repeat share a row of Φ."""

    def __init__(
        self, spline: Callable[[Floats], Floats], time: Floats, covariates: Floats
    ) -> None:
        times = np.unique(time)
        repeats = 2 * len(times) <= len(time)
        self._index = np.searchsorted(times, time).astype(np.int32) if repeats else None
        self._basis, self._covariates = spline(times if repeats else time), covariates

    def times(self, coefficients: Floats) -> Floats:
        curves = np.dot(coefficients, self._basis.T)
        if self._index is not None:
            curves = curves.take(self._index, axis=1)
        if len(self._covariates):
            curves[0] += np.einsum("vn,vn->n", curves[1:], self._covariates)
        return curves[0]

    def transpose_times(self, by_row: Floats) -> Floats:
        terms = [by_row, *(by_row * column for column in self._covariates)]
        if self._index is not None:
            terms = [np.bincount(self._index, term, len(self._basis)) for term in terms]
        return np.concatenate([np.dot(term, self._basis) for term in terms])

    def matrix(self) -> Floats:
        covariates, basis = self.factors()
        return (covariates[:, None] * basis).reshape(-1, basis.shape[1])

    def factors(self) -> tuple[Floats, Floats]:
        basis = np.ascontiguousarray(self._basis.T)
        if self._index is not None:
            basis = basis.take(self._index, axis=1)
        return np.vstack([np.ones(basis.shape[1]), self._covariates]), basis


def _smoothness_penalty(beta: Parameter, table: TableFacts) -> Penalty | None:
    """The first curve's prior is for the mean at the covariates' means, and the curves of one label
    share a smoothing variance. So neither an origin nor a reference level changes the fit."""
    components, n_free = with_free_shapes(*spline_components(table.spline), table.free_shapes)
    if n_free == len(components):
        return None
    priors, count = table.effects, table.effects.n_curves
    level_sd = priors.sd[:count]
    slope_sd = np.append(EFFECT_SD * table.scale, level_sd[1:])
    bend_sd, dims = slope_sd * BEND_SD / EFFECT_SD, {"term": beta.dims["term"]}
    variance = Parameter("beta_variance", bend_sd**2, SMOOTHING_SPREAD, dims=dims, role="smoothing")
    place = np.tile(np.arange(len(components)), count)
    curve = np.repeat(np.arange(count), len(components))
    sd = np.where(place == 0, level_sd[curve], slope_sd[curve] * (place < n_free))
    centre, loadings = (
        typical_value(beta).ravel(),
        np.kron(priors.mixing[:count, :count], components),
    )
    group = np.where(place < n_free, -1, curve)
    return Penalty(beta.name, Tied.of(variance, priors.ties), centre, loadings, group, sd**2)


@dataclass(frozen=True, eq=False)
class VaryingTerm(Term):
    argument, coding, example = "varying", "effects", "y ~ varying(arm)"
    function, changes_with_time = "varying", True

    time: Hashable
    spline: Spline
    n_classes: int = 1
    """Each but the first adds a curve, after those of the covariates."""

    @classmethod
    def learn(cls, entries: Sequence[Hashable], table: TableFacts) -> Self:
        priors, size = table.effects, table.spline.size
        names = ["Intercept", *table.names[cls.argument], *curve_names(table.n_classes)]
        count = priors.n_curves
        dims = {"term": names, "basis": [str(i) for i in range(size)]}
        centre = np.append(table.moments["eta"].mean, np.zeros(count - 1))
        prior = centre[:, None], priors.spread[:count, None]
        beta = Parameter("beta", *prior, -np.inf, dims=dims, role="coefficient")
        penalty = _smoothness_penalty(beta, table) if table.is_penalised else None
        if priors.unpenalised_sd is not None:
            own, on_constants = np.hsplit(priors.unmixing[:count], [count])
            if penalty:
                # The penalty's loadings mix the curves already.
                own, on_constants = np.eye(count), priors.mixing[:count, :count] @ on_constants
            others = {"coef": np.repeat(on_constants, size, axis=0)}
            sd = np.repeat(priors.unpenalised_sd, size)
            beta = Recoded.of(beta, np.kron(own, np.eye(size)), others, sd)
        return cls(beta, penalty, table.time, table.spline, table.n_classes)

    @property
    def names(self) -> list[str]:
        return list(self.coefficients.dims["term"])

    @property
    def class_names(self) -> list[str]:
        return curve_names(self.n_classes)

    def columns(self, rows: Rows) -> Columns:
        covariates = rows.data[self.argument]
        if self.n_classes > 1:
            indicators = rows.data[CLASS] == np.arange(1, self.n_classes)[:, None]
            covariates = np.vstack([covariates, indicators])
        return _SplineColumns(self._basis_at, rows.time, covariates)

    def _basis_at(self, time: Floats) -> Floats:
        """Chunks on one grid share their basis, which would otherwise outweigh their rows."""
        last = vars(self).get("_last_basis")
        if last is None or not np.array_equal(last[0], time):
            last = time, self.spline(time)
            vars(self)["_last_basis"] = last if len(time) <= _LONGEST_SHARED_GRID else None
        return last[1]

    def printed(self) -> list[str]:
        return [f"β({self.time})", *(f"{name} β({self.time})" for name in self.names[1:])]

    def _selections(self) -> dict[str, Floats]:
        """For each curve, the matrix that picks its coefficients out of all."""
        picks = np.split(np.eye(len(self.names) * self.spline.size), len(self.names))
        return dict(zip(self.names, picks, strict=True))

    def constant_effects(self) -> dict[str, Floats]:
        return {name: picks.sum(axis=0) for name, picks in self._selections().items()}

    def effects(self, times: Floats, shares: Floats) -> dict[str, Effect]:
        average = shares @ self.spline(times)
        return {
            name: Effect(average @ picks, picks, np.diff(picks, axis=0))
            for name, picks in self._selections().items()
        }

    def effect_priors(self) -> dict[str, tuple[float, float]]:
        """The prior of each penalised curve's level; the intercept's at the covariates' means."""
        if self.penalty is None:
            return {}
        levels = slice(None, None, self.spline.size)
        means, variances = self.penalty.centre[levels], self.penalty.fixed_variance[levels]
        return dict(zip(self.names, zip(means, np.sqrt(variances), strict=True), strict=True))

    def with_effect_priors(
        self, priors: Mapping[str, tuple[float, float]], times: Floats, shares: Floats
    ) -> Self:
        """A curve's mean over these times gets the prior. Its slope and bend keep theirs."""
        assert self.penalty is not None
        penalty, size, average = self.penalty, self.spline.size, shares @ self.spline(times)
        loadings, variances = penalty.loadings.copy(), penalty.fixed_variance.copy()
        centre, beta = penalty.centre.copy(), self.coefficients
        if self.names[0] in priors:
            # The first curve is then that at covariates of zero, as `effects` gives it.
            loadings[:size, size:] = 0.0
        for name, (mean, sd) in priors.items():
            curve = slice(level := size * self.names.index(name), level + size)
            # The level's column is constant, so this leaves the others with a mean of zero.
            others = np.arange(len(loadings)) != level
            loadings[:, level] /= loadings[level, level]
            loadings[:, others] -= np.outer(
                loadings[:, level], average @ loadings[curve][:, others]
            )
            centre += loadings[:, level] * (mean - centre[level])
            variances[level] = sd**2
            beta = beta.with_plain_elements(curve) if isinstance(beta, Recoded) else beta
        penalty = replace(penalty, centre=centre, loadings=loadings, fixed_variance=variances)
        coefficients = replace(beta, typical=centre.reshape(-1, size))
        return replace(self, coefficients=coefficients, penalty=penalty)

    def with_smaller_changes(self, sds: Floats) -> Self:
        """Scale each curve's slope and bend down, so that its slope has at most this prior sd."""
        assert self.penalty is not None
        penalty, variances = self.penalty, self.penalty.fixed_variance.reshape(len(sds), -1).copy()
        # A cyclic curve has no slope, so its level stands in.
        shares = np.minimum(
            sds**2 / np.where(variances[:, 1] > 0, variances[:, 1], variances[:, 0]), 1
        )
        variances[:, 1:] *= shares[:, None]
        variance = replace(penalty.variance, typical=penalty.variance.typical * shares)
        penalty = replace(penalty, variance=variance, fixed_variance=variances.ravel())
        return replace(self, penalty=penalty)

    def _weights(self, picks: Floats, time: Floats) -> Floats:
        return self.spline(time) @ picks

    def curves(self) -> list[EffectCurve]:
        return [
            EffectCurve(name, self.time, self.spline, functools.partial(self._weights, picks))
            for name, picks in self._selections().items()
        ]
