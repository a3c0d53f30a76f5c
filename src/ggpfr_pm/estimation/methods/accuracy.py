"""How far one method lies from a better one, and how far is too far.

`method="auto"` and `Fit.check` both judge by this record. Every limit is on an average, a share or
a relative change, so that more curves alone cannot cross it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.latents.discrepancy import Discrepancy
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats

# A few curves with uneven importance weights do not spoil an average over all of them.
MOST_UNTRUSTED_SHARE = 0.05


@dataclass(frozen=True)
class Limits:
    """The largest errors that are tolerated. An estimate must cross both of its limits to fail."""

    latent_error: float
    """Of the latent means in posterior sd, and of the latent sds as a share."""
    shift_in_sd: float
    """Of an estimate, in standard errors. These shrink as the table grows, hence the next."""
    relative_shift: float


# With a shift or an sd at its limit, a 95% interval still covers about 92%.
CHECK_LIMITS = Limits(latent_error=0.1, shift_in_sd=0.5, relative_shift=0.05)
# "auto" measures more roughly than the check, so its limits are stricter. Laplace's shift to EP
# can be twice the one step that measures it, and EP costs little more, so that limit is halved.
LAPLACE_LIMITS = Limits(latent_error=0.08, shift_in_sd=0.25, relative_shift=0.04)
# EP's shift to the exact peak is measured to about a tenth, and sampling costs far more.
EP_LIMITS = Limits(latent_error=0.08, shift_in_sd=0.45, relative_shift=0.04)


@dataclass(frozen=True)
class MethodErrors:
    """The errors of one method against a better one, at the first one's estimates."""

    mean_error: float
    """The mean absolute error of the latent means, in posterior sd."""
    sd_ratio: float
    """The mean ratio of the latent sds to the better method's."""
    shifts_in_sd: Floats
    """How far the better method would move each estimate, in standard errors."""
    relative_shifts: Floats
    """The same in logs, or for a coefficient as a share of its typical size."""

    @classmethod
    def none(cls) -> "MethodErrors":
        return cls(0.0, 1.0, np.zeros(0), np.zeros(0))

    @classmethod
    def of(
        cls, parts: Sequence[Discrepancy], space: Space, covariance: Floats, gradient: Floats
    ) -> "MethodErrors":
        """`gradient` is the better method's less the first one's, by a point of the space.

        With the `covariance` of the estimates, it gives one Newton step toward the better peak.
        """
        sizes = np.concatenate([part.size for part in parts])
        step, sd = covariance @ gradient, np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        return cls(
            float(np.average(np.concatenate([part.mean_error for part in parts]), weights=sizes)),
            float(np.average(np.concatenate([part.sd_ratio for part in parts]), weights=sizes)),
            step / sd,
            step / space.typical_change,
        )

    def excessive_shifts(self, limits: Limits) -> Floats:
        """In standard errors, the size of each shift that crosses both limits; otherwise 0."""
        in_sd, relative = np.abs(self.shifts_in_sd), np.abs(self.relative_shifts)
        is_far = (in_sd > limits.shift_in_sd) & (relative > limits.relative_shift)
        return np.where(is_far, in_sd, 0.0)

    def faults(self, limits: Limits, labels: Sequence[str]) -> list[str]:
        """A clause for each limit that is crossed. `labels` name the estimates."""
        faults, shifts = [], self.excessive_shifts(limits)
        # Negated, so that an error which could not be computed is a fault too.
        if not self.mean_error <= limits.latent_error:
            faults.append(f"the latent means are off by {self.mean_error:.2f} sd on average")
        if not abs(self.sd_ratio - 1) <= limits.latent_error:
            faults.append(f"the latent sds are {self.sd_ratio:.2f} times the exact ones")
        if shifts.any():
            worst = labels[int(shifts.argmax())]
            faults.append(f"{worst} is off by about {shifts.max():.1f} standard errors")
        return faults

    def __str__(self) -> str:
        return (
            f"latent means off by {self.mean_error:.2f} sd, "
            f"latent sds by {abs(self.sd_ratio - 1):.0%}, "
            f"estimates by up to {np.abs(self.shifts_in_sd).max(initial=0.0):.1f} standard errors"
        )
