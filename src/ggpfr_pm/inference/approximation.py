"""What every approximation returns for a chunk."""

from dataclasses import dataclass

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
