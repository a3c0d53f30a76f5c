"""How long binary and ordinal responses persist, which sets the scale of their default priors.

Such a response says on which side of a cut eta plus the link's noise fell. If two neighbouring
rows have the latent correlation r, that sum's sd is at least the link's over √(1 - r). Effects
grow with this total sd, so a prior on the link's scale would shrink them on persistent curves.

Each r is a tetrachoric correlation, pooled over the cuts and over some periods of time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.families import Binomial, Ordinal
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.binomial import Trials
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.rows import Rows

# Responses are counted within periods, so that a steep mean does not pass for persistence.
_PERIODS = 8
# This is a grid of arcsin r, whose end stands for a total sd of 100 times the link's.
_ANGLES = np.linspace(0.0, np.arcsin(1 - 1e-4), 400)


def _pair_sums(rows: Rows, family: Family, edges: Floats, n_cuts: int) -> Floats:
    """By kind of pair, period and cut: the number of pairs, and how often the first response, the
    second, and both lie above the cut.

    The kinds are two trials of one row, neighbouring rows, and rows half a curve apart.
    """
    rows = rows.take(np.lexsort([rows.time, rows.curve]))
    trials, period = family._unit_of(rows), np.searchsorted(edges, rows.time)
    is_ordinal = isinstance(family, Ordinal)
    above = 1.0 * (rows.y > np.arange(n_cuts)[:, None]) if is_ordinal else (rows.y / trials)[None]

    def sums(first: Ints, second: Ints, both: Floats) -> Floats:
        parts = np.array([np.ones(both.shape), above[:, first], above[:, second], both])
        return np.stack([parts[..., period[first] == i].sum(axis=2) for i in range(_PERIODS)], 1)

    def apart(lag: Ints | int) -> Floats:
        second = np.arange(len(rows)) + lag
        first = np.flatnonzero(second < len(rows))
        first = first[rows.curve[first] == rows.curve[second[first]]]
        return sums(first, second[first], above[:, first] * above[:, second[first]])

    # Under a beta-binomial the trials of a row agree for a reason other than eta.
    many = np.flatnonzero((trials > 1) & isinstance(family, Binomial))
    within = sums(many, many, above[:, many] * (rows.y[many] - 1) / (trials[many] - 1))
    _, curve, sizes = np.unique(rows.curve, return_inverse=True, return_counts=True)
    return np.array([within, apart(1), apart((sizes[curve] + 1) // 2)])


def _tetrachoric(sums: Floats) -> float:
    """The r at which the indicators have their observed covariance, summed over the cells."""
    count, first, second, both = sums[:, sums[0] > 0]
    h, k = (ndtri(np.clip(x / count, 1e-12, 1 - 1e-12))[:, None] for x in (first, second))
    # Sheppard's formula gives the covariance as an integral over arcsin r.
    exponent = (h**2 + k**2 - 2 * h * k * np.sin(_ANGLES)) / (2 * np.cos(_ANGLES) ** 2)
    expected = cumulative_trapezoid(count @ np.exp(-exponent) / (2 * np.pi), _ANGLES, initial=0)
    # The half counts one more pair as disagreeing, so curves that never change get a finite scale.
    observed = np.sum(both - first * second / count) - 0.5
    return float(np.sin(np.interp(observed, expected, _ANGLES, left=0.0)))


@dataclass(frozen=True)
class Persistence:
    link_sd: float
    near: float
    """The latent correlation of neighbouring rows, or of a row's trials if that is larger."""
    far: float
    """The latent correlation of rows half a curve apart."""
    shows_noise: bool
    """Whether most rows have several trials, which tell the link's noise from the GP."""

    @classmethod
    def measure(cls, table: CodedTable) -> "Persistence | None":
        """None unless the responses are categories, whose eta has no scale but the link's."""
        if not isinstance(family := table.spec.family, Trials | Ordinal):
            return None
        edges = table.schedule.quantiles(np.arange(1, _PERIODS) / _PERIODS)
        sums = np.sum(
            table.gather(_pair_sums, family, edges, len(table.encoder.labels) - 1), axis=0
        )
        within, near, far = map(_tetrachoric, sums)
        shows_noise = bool(sums[0, 0].sum() > sums[1, 0].sum() / 2)
        return cls(float(family.latent_scale(1.0)), max(within, near, far), far, shows_noise)

    @property
    def total_sd(self) -> float:
        """The sd of eta plus the link's noise, at one time."""
        return self.link_sd / np.sqrt(1 - self.near)

    @property
    def fading_variance(self) -> float:
        """The part of eta's variance that neighbours share, and distant rows do not."""
        return self.total_sd**2 * (self.near - self.far)
