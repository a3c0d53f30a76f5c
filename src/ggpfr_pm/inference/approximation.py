"""What every approximation returns for a chunk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.arrays import Floats
from ggpfr_pm.inference.field import Adjoint, Field, Sites


@dataclass(frozen=True)
class Approximation:
    """A Gaussian posterior, whose precision `field` holds factored, and each block's log Z."""

    field: Field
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

    def gaussian_part(self) -> Floats:
        """log Z, less the expected log ratio of the likelihood to the sites."""
        field = self.field
        return field.constant - field.half_logdet - 0.5 * field.inner(self.x, self.x)


@dataclass(frozen=True)
class Slopes:
    """The derivatives of log Z by the mean, by the prior's factors and by the family."""

    mean: Floats
    prior: Adjoint
    family: dict[str, Floats]

    def gradient(self, field: Field, names: Sequence[str], per_block: bool = False) -> Floats:
        """By the elements of these parameters: a vector, or a column for each block."""
        found = field.pull_back(self.mean, self.prior, self.family, per_block)
        tail = (field.chunk.n_blocks,) if per_block else ()
        pieces = (found.get(n, np.zeros((np.size(field.values[n]), *tail))) for n in names)
        return np.concatenate([np.zeros((0, *tail)), *pieces])
