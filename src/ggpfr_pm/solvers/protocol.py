"""What Laplace, EP, importance sampling and prediction ask of the Gaussian algebra.

A solver holds the prior of a chunk's latent values, eta - mean = A'x with x ~ N(0, I), so that
A'A is the covariance of the GP and the cluster effects. The coordinates x are private to it:
callers only add them, scale them by block, and hand them back.
"""

from dataclasses import dataclass
from typing import Protocol

from ggpfr_pm.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Sites:
    """Each row's likelihood as the Gaussian exp(location * eta - precision * eta^2 / 2)."""

    precision: Floats
    location: Floats


class Adjoint(Protocol):
    """Accumulates derivatives by A, then converts them to those by the covariance's parameters."""

    def add_pairs(self, x: list[Floats], by_row: list[Floats]) -> None:
        """Add the derivative of by_row . A'x, for each pair of vectors."""

    def add_draws(self, x: Floats, by_row: Floats) -> None:
        """The same for each column of two matrices."""

    def by_parameter(self) -> dict[str, Floats]:
        """Each parameter's derivative, an element a row. This uses the adjoint up.

        The columns add up to the total. A solver made with `per_block` has one for each block.
        """


class Solver(Protocol):
    """`factorize` sets the posterior precision H = I + A W A', which the later calls use."""

    block_of_entry: Ints
    """For each entry of x."""
    dimensions: Ints
    """Each block's number of independent latent variables."""
    half_logdet: Floats
    """log|H| / 2 of each block."""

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

    def inner(self, left: Floats, right: Floats) -> Floats:
        """left . right in each block."""

    def variance(self) -> Floats:
        """Each row's posterior variance, the diagonal of A'H⁻¹A."""

    def residual_variance(self) -> Floats:
        """The prior variance of each row that A'A leaves out, as it may for unobserved rows."""

    def adjoint(self, precision: Floats) -> tuple[Floats, Adjoint]:
        """`variance`, and an adjoint that starts as the derivative of -log|H| / 2."""

    def variables(self) -> Ints:
        """For each entry of x, its number among its block's independent variables."""

    def spread(self, x: Floats, n_posterior: int) -> Floats:
        """Give the first columns of standard normal x the covariance H⁻¹, in place; return A'x."""

    def cluster_effects(self, x: Floats) -> Floats:
        """From columns of x to an array of block, term and column."""
