"""Predictive moments as ratios of Laplace approximations (Appendix C).

E[h(eta*)^k | y] = Z_k / Z_0, where Z_k integrates h(eta*)^k p(y | eta) over the prior.
"""

from dataclasses import replace

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.planning import plan
from ggpfr_pm.blocks.runs import ranges
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.base import QuadraticVariance
from ggpfr_pm.latents import laplace
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.model import FINAL, LatentModel
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.rows import Rows, join


class _WithPower(Likelihood):
    """The unobserved rows contribute power * log h(eta)."""

    _power: Floats

    @classmethod
    def raised_to(cls, power: float, chunk: Chunk, values: Values) -> "_WithPower":
        assert chunk.observed is not None
        self = cls.of(chunk, values)
        self._power = power * ~chunk.observed
        return self

    def _log_h(self, eta: Floats) -> tuple[Floats, ...]:
        assert isinstance(self.family, QuadraticVariance)
        return self.family.log_h(eta)

    def log_density(self, eta: Floats, index: Ints | slice = slice(None)) -> Floats:
        return super().log_density(eta) + self._power * self._log_h(eta)[0]

    def derivatives(
        self, eta: Floats, index: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats, Floats]:
        pairs = zip(super().derivatives(eta), self._log_h(eta)[1:], strict=True)
        score, curvature, slope = (plain + self._power * extra for plain, extra in pairs)
        return score, curvature, slope


def h_moments(
    structure: Structure, known: Rows, targets: Rows, values: Values
) -> tuple[Floats, Floats]:
    """The mean and variance of h(eta) at each target, which gets a copy of its block."""
    order = np.argsort(known.block, kind="stable")
    first, last = (np.searchsorted(known.block[order], targets.block, s) for s in ("left", "right"))
    rows = join([known.take(order[ranges(first, last - first)]), targets])
    index = np.arange(len(targets))
    block = np.append(np.repeat(index, last - first), index)
    curve = np.unique(block.astype(np.int64) << 32 | rows.curve, return_inverse=True)[1]
    rows = replace(rows, block=block, curve=curve)
    log_z = np.empty((3, len(targets)))
    for position in plan(structure, rows, joint=True):
        chunk = Chunk(structure, rows, position, joint=True)
        for power in range(3):
            latent = LatentModel(chunk, values, FINAL, _WithPower.raised_to(power, chunk, values))
            log_z[power, chunk.block_id] = laplace.approximate(latent).log_z
    mean, square = np.exp(log_z[1:] - log_z[0])
    return mean, np.maximum(square - mean**2, 0.0)
