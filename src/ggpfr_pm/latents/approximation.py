"""What every approximation returns for a chunk."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.latents.model import LatentModel
from ggpfr_pm.solvers.protocol import Adjoint, Sites
from ggpfr_pm.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Approximation:
    """A Gaussian posterior, whose precision `latent` holds factored, and each block's log Z."""

    latent: LatentModel
    x: Floats
    eta: Floats
    score: Floats
    """The slope of each site at `eta`."""
    precision: Floats
    log_z: Floats
    converged: bool

    @property
    def sites(self) -> Sites:
        return Sites(self.precision, self.score + self.precision * self.eta)

    @property
    def concave_sites(self) -> Sites:
        """With no negative precision, and the same mean. These are proper under any prior."""
        precision = np.maximum(self.precision, 0.0)
        return Sites(precision, self.score + precision * self.eta)

    @functools.cached_property
    def memberships(self) -> Memberships:
        return Memberships.of(self.latent.chunk, self.latent.values, self.log_z)

    def parts(self) -> Iterator[tuple[Ints | slice, "Approximation"]]:
        """The rows of each response, with their means and sites."""
        for rows, latent in self.latent.parts():
            eta, score, precision = self.eta[rows], self.score[rows], self.precision[rows]
            yield rows, replace(self, latent=latent, eta=eta, score=score, precision=precision)

    def gaussian_part(self) -> Floats:
        """The family's log constant - log|H| / 2 - x'x / 2, for each block.

        Adding log E[likelihood / sites] gives log Z, with each site scaled to be 1 at `eta`.
        """
        solver = self.latent.solver
        return self.latent.constant - solver.half_logdet - 0.5 * solver.inner(self.x, self.x)


@dataclass(frozen=True)
class Gradients:
    """The derivatives of log Z by the mean, by the prior's factors and by the family."""

    mean: Floats
    prior: Adjoint
    family: dict[str, Floats]

    def by_elements(self, latent: LatentModel, names: Sequence[str]) -> Floats:
        """A row for each element of these parameters, with one column or one for each block."""
        chunk, per_block = latent.chunk, latent.per_block
        found = self.prior.by_parameter() | chunk.mean_adjoint(self.mean, per_block)
        if per_block:
            found |= {name: chunk.block_sums(part, axis=1) for name, part in self.family.items()}
        else:
            found = {
                k: part.sum(axis=1, keepdims=True) for k, part in (found | self.family).items()
            }
        for name, part in chunk.association_adjoint(self.mean).items():
            found[name] = found[name] + (part if per_block else part.sum(axis=1, keepdims=True))
        found |= chunk.share_adjoint(latent.values)
        width = chunk.n_blocks if per_block else 1
        unused = (name for name in names if name not in found)
        found |= {name: np.zeros((np.size(latent.values[name]), width)) for name in unused}
        return np.concatenate([np.zeros((0, width)), *(found[name] for name in names)])
