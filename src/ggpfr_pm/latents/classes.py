"""Curves whose class is unseen: their eta in each class, and mixtures over those."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships, in_class, in_each_class
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.latents import ep, importance
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.expectation import Expectation
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows


def memberships_by(state: Approximation, method: Method) -> Memberships:
    """`state` is the method's Gaussian posterior, or its proposal."""
    if not method.is_sampled:
        return state.memberships
    log_z = importance.sample(state, method.draws, method.seed).log_z
    return Memberships.of(state.latent.chunk, state.latent.values, log_z)


def by_row(chunk: Chunk, by_curve: Floats) -> Floats:
    """Along the last axis, from a chunk's curves to their rows in one class."""
    return np.repeat(by_curve, chunk.of_first_class(chunk.block_size), axis=-1)


def in_drawn_class(chunk: Chunk, eta: Floats, drawn: Ints) -> Floats:
    """From the copies' eta (draw, row) and a class for each draw and curve, the curves' eta."""
    by_class = eta.reshape(len(eta), chunk.n_classes, -1)
    return np.take_along_axis(by_class, by_row(chunk, drawn)[:, None], axis=1)[:, 0]


def left_out_mixture(
    chunk: Chunk, memberships: Memberships, state: Approximation
) -> tuple[Floats, Floats]:
    """Each row's log density given the other rows, and its class's probabilities given those.

    Without the row, a class's probability is divided by the density that it gave to that row.
    """
    assert memberships.probabilities is not None
    with np.errstate(divide="ignore"):
        logs = by_row(chunk, np.log(memberships.probabilities))
    logs = logs - ep.left_out_log_density(state).reshape(logs.shape)
    total = logsumexp(logs, axis=-2)
    return -total, np.exp(logs - total[..., None, :])


def over_classes(eta: Mixture, probabilities: Floats) -> Mixture:
    """From the copies' rows to the curves', whose components then run class by class.

    `probabilities` has the axes (class, row, component), and the last may have one entry.
    """
    count, shape = len(probabilities), eta.mean.shape

    def side_by_side(by_copy: Floats) -> Floats:
        if by_copy.shape == (1, 1) and not by_copy.any():
            return by_copy
        return np.hstack(np.split(np.broadcast_to(by_copy, shape), count))

    weighted = replace(eta, weights=eta.weights * probabilities.reshape(shape[0], -1))
    return Mixture(**{name: side_by_side(part) for name, part in vars(weighted).items()})


class ClassPrior(RowPrior):
    """Its mean and its variance have a first axis for the classes."""

    def __init__(self, structure: Structure, rows: Rows) -> None:
        self._each = [RowPrior(structure, in_class(rows, k)) for k in range(structure.n_classes)]
        vars(self).update(vars(self._each[0]))

    def mean(self, values: Values) -> Floats:
        return np.array([prior.mean(values) for prior in self._each])

    def designs(self) -> Iterator[tuple[str, Floats, slice | int]]:
        for k, prior in enumerate(self._each):
            yield from ((name, design, k) for name, design, _ in prior.designs())

    def variance(self, values: Values) -> Floats:
        return np.tile(super().variance(values), (len(self._each), 1))


class ClassExpectation(Expectation):
    """It takes the moments of eta in each class, and its slopes have a first axis for those.

    The classes have the given `probabilities` in each row, or else their shares.
    """

    def __init__(
        self, structure: Structure, rows: Rows, largest: float, probabilities: Floats | None = None
    ) -> None:
        assert structure.classes is not None
        super().__init__(structure, rows, largest)
        self._classes, self._design = structure.classes, structure.classes.design(rows)
        self._in_each = Expectation(structure, in_each_class(rows, self._classes.count), largest)
        self._probabilities = probabilities

    def probabilities(self, values: Values) -> Floats:
        if self._probabilities is not None:
            return self._probabilities
        return np.exp(self._classes.log_shares(values, self._design))

    def _weighted(self, by_copy: Floats, values: Values) -> Floats:
        by_class = by_copy.reshape(len(by_copy), self._classes.count, -1).swapaxes(0, 1)
        return by_class * self.probabilities(values)[:, None]

    def terms(self, mean: Floats, variance: Floats, values: Values) -> Floats:
        """What each class adds to the expectation."""
        return self._weighted(self._in_each(mean.ravel(), variance.ravel(), values), values)

    def __call__(self, mean: Floats, variance: Floats, values: Values) -> Floats:
        return self.terms(mean, variance, values).sum(axis=0)

    def with_slopes(
        self, mean: Floats, variance: Floats, values: Values
    ) -> tuple[Floats, Floats, Floats]:
        found = self._in_each.with_slopes(mean.ravel(), variance.ravel(), values)
        terms, by_mean, by_variance = (self._weighted(part, values) for part in found)
        return terms.sum(axis=0), by_mean, by_variance

    def change(self, slopes: Floats, changes: Floats) -> Floats:
        return np.einsum("kcn,...kn->...cn", slopes, changes)
