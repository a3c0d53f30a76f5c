"""What Laplace, EP, importance sampling and prediction ask of the Gaussian algebra.

A solver holds the prior of a chunk's latent values, eta - mean = A'x with x ~ N(0, I), so that
A'A is the covariance of the GP and the cluster effects. The coordinates x are private to it:
callers only add them, scale them by block, and hand them back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from ggpfr_pm.support.arrays import Flags, Floats, Ints

Normals: TypeAlias = Callable[[int], Floats]
"""Gives the requested rows of standard normal numbers, a column for each draw."""


@dataclass(frozen=True)
class Sites:
    """Each row's likelihood as the Gaussian exp(location * eta - precision * eta^2 / 2)."""

    precision: Floats
    location: Floats


class Adjoint(Protocol):
    """Accumulates derivatives by A, then converts them to those by the covariance's parameters."""

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        """Add the derivative of by_row . A'x, for each pair of vectors.

        Over all calls, the sum must be the derivative of a function of A'A.
        """

    def by_parameter(self) -> dict[str, Floats]:
        """Each parameter's derivative, an element a row. This uses the adjoint up.

        The columns add up to the total. A solver made with `per_block` has one for each block.
        """


@dataclass(frozen=True)
class Stages:
    """A Gaussian posterior as a sequence, for a particle filter.

    A draw's departure from the mean is `shared`'v, for its block's standard normal v, plus a part
    that is independent between curves. `advance` draws that part, stage by stage.
    """

    edges: Ints
    """Where each stage begins, in the order of drawing. No stage spans two curves."""
    rows: Ints
    """The rows in that order."""
    advance: Callable[[int, Floats, Normals], Floats]
    """From a stage's number and the draws' memory, which it updates, to the stage's rows."""
    memory: int
    """The numbers that a draw carries from one stage to the next."""
    shared: Floats
    effects: Callable[[Floats], Floats]
    """From v to the cluster effects, both by block, term and draw."""


class Solver(Protocol):
    """`factorize` sets the posterior precision H = I + A W A', which the later calls use."""

    dimensions: Ints
    """Each block's number of independent latent variables."""
    half_logdet: Floats
    """log|H| / 2 of each block."""

    @property
    def block_of_entry(self) -> Ints:
        """For each entry of x."""

    def factorize(self, precision: Floats, active: Flags) -> None:
        """Take the sites' precisions W in the active blocks."""

    def solve(
        self,
        score: Floats,
        x: Floats | None = None,
        active: Flags | None = None,
        out: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's step H⁻¹(A score - x), its shift of eta, and each block's largest shift.

        By default x is zero and every block is active. `out` keeps the other blocks' results.
        """

    def times_covariance(self, by_row: Floats) -> Floats:
        """A'H⁻¹A, the posterior covariance of eta, times each column."""

    def inner(self, left: Floats, right: Floats) -> Floats:
        """left . right in each block."""

    def variance(self) -> Floats:
        """Each row's posterior variance, the diagonal of A'H⁻¹A."""

    def residual_variance(self) -> Floats:
        """The prior variance of each row that A'A leaves out, as it may for unobserved rows."""

    def adjoint(self, precision: Floats) -> tuple[Floats, Adjoint]:
        """`variance`, and an adjoint that starts as the derivative of -log|H| / 2."""


class Sampler(Solver, Protocol):
    """A solver that also draws."""

    def draw(self, x: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Posterior draws around the mean x: the departures of eta (row, draw), and the cluster
        effects themselves (block, term, draw)."""

    def stages(self, x: Floats) -> Stages:
        """The posterior around the mean x, to be drawn a few rows at a time."""
