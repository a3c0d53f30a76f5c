"""The parameters' posterior by adaptive multiple importance sampling (Cornuet and others, 2012).

Each point is weighed against the mixture of all the proposals, so early rounds are not lost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ggpfr_pm.parameters.space import Space
from ggpfr_pm.sampling.proposal import Proposal
from ggpfr_pm.sampling.whitening import StandardCoordinates
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import TooLargeError
from ggpfr_pm.support.probability import NormalApproximation
from ggpfr_pm.uncertainty.normal import Peak

# A proposal that needs more than this default budget has stopped learning, and the result warns.
_POINTS_FOR_EACH_WANTED = 16
# A draw whose weight exceeds this multiple of 1 / effective size marks a region that the proposal
# has only begun to reach, so the drawing goes on.
_HEAVIEST = 10.0
# Each crossed level is a dimension, and the weights grow more uneven with every one.
_MOST_RANDOM_EFFECTS = 200
# Rounds come in multiples of this power of two, at which Sobol's points are balanced.
_ROUND_UNIT = 128
# This share of the draws comes from the widened proposal. It is larger in the first round, before
# anything has been learnt.
_FIRST_EXPLORING_SHARE, _EXPLORING_SHARE = 1 / 2, 1 / 4
# A tail is first tried with a few draws. It then gets several times its share of the weight, as
# it matters more to an sd than its mass suggests; but the peak keeps most of each round.
_TAIL_TRIAL, _TAIL_FAVOUR, _MOST_TAILS_SHARE = 48, 8.0, 0.4


@dataclass(frozen=True)
class WeightedPoints:
    points: Floats
    log_weights: Floats
    """Normalised."""

    @property
    def effective_size(self) -> float:
        return float(np.exp(-logsumexp(2 * self.log_weights)))

    @property
    def error(self) -> float:
        """The largest Monte Carlo error of any entry's mean or sd, in units of that sd."""
        weights = np.exp(self.log_weights)
        gaps = self.points - weights @ self.points
        z_squared = gaps**2 / np.maximum(weights @ gaps**2, 1e-300)
        # A draw's influence is z on the mean, and (z² - 1) / 2 on the sd.
        influence_squared = np.fmax(z_squared, (z_squared - 1) ** 2 / 4)
        return float(np.sqrt(np.max(weights**2 @ influence_squared, initial=0)))


def _tempered(log_weights: Floats, least: float) -> Floats:
    """Weights raised to a power that leaves an effective size of at least `least`."""
    for power in 0.8 ** np.arange(30):
        weights = np.exp(power * np.maximum(log_weights - log_weights.max(), -1e4))
        if weights.sum() ** 2 >= least * (weights @ weights):
            break
    return weights / weights.sum()


def _uniform(count: int, size: int, rng: np.random.Generator) -> Floats:
    from scipy.stats import qmc

    points = qmc.Sobol(size, rng=rng).random_base2(int(np.ceil(np.log2(count))))
    return np.clip(points[:count], 1e-9, 1 - 1e-9)


class _Mixture:
    """All the proposals so far, with their draws `x`."""

    def __init__(self, size: int) -> None:
        self.x, self._by_proposal = np.zeros((0, size)), np.zeros((0, 0))
        self._proposals: list[Proposal] = []
        self._counts = np.zeros(0)

    def _place(self, proposal: Proposal) -> int:
        """Its row, which is added if it is new. A tail's proposal serves many rounds."""
        if not any(other is proposal for other in self._proposals):
            self._proposals.append(proposal)
            self._counts = np.append(self._counts, 0)
            self._by_proposal = np.vstack([self._by_proposal, proposal.log_density(self.x)])
        return next(i for i, other in enumerate(self._proposals) if other is proposal)

    def draw(self, parts: Sequence[tuple[Proposal, int]], rng: np.random.Generator) -> Floats:
        """A round, with the given number of draws from each proposal."""
        size = self.x.shape[1]
        new = np.vstack([source.draw(_uniform(count, size, rng), rng) for source, count in parts])
        for source, count in parts:
            place = self._place(source)
            self._counts[place] += count
        densities = [each.log_density(new) for each in self._proposals]
        self._by_proposal, self.x = (
            np.hstack([self._by_proposal, densities]),
            np.vstack([self.x, new]),
        )
        return new

    def log_density(self) -> Floats:
        return logsumexp(self._by_proposal, axis=0, b=self._counts[:, None])

    def share_of(self, proposal: Proposal, log_weights: Floats) -> float:
        """The part of the weight that this proposal accounts for."""
        place = self._place(proposal)
        density = self._by_proposal[place] + np.log(self._counts[place])
        return float(np.exp(log_weights + density - self.log_density()).sum())


def _tail_proposal(
    tail: NormalApproximation,
    coordinates: StandardCoordinates,
    start: Proposal,
    rng: np.random.Generator,
) -> Proposal:
    """Fitted to draws of the tail's leading entries. The coefficients stay standard normal."""
    x = rng.standard_normal((500, len(tail.centre)))
    x[:, : coordinates.n_leading] = coordinates.leading(tail.draw(len(x), rng))
    return start.fitted(x, np.full(len(x), 1 / len(x)))


def _tail_counts(
    proposals: Sequence[Proposal], mixture: _Mixture, log_weights: Floats, count: int
) -> list[tuple[Proposal, int]]:
    """Each tail's part of a round of `count` draws. One that earns under two is dropped."""
    shares = np.nan_to_num([_TAIL_FAVOUR * mixture.share_of(p, log_weights) for p in proposals])
    sizes = count * np.minimum(shares, _MOST_TAILS_SHARE / max(len(proposals), 1))
    return [(p, int(size)) for p, size in zip(proposals, sizes, strict=True) if size >= 2]


def _next_count(n_drawn: int, share_reached: float, first_count: int, is_even: bool) -> int:
    """The size of the next round, given the share of the wanted effective size that is reached."""
    missing = (1 / share_reached - 1) * n_drawn
    # Ask for a little less than seems to be missing, since the proposal is still improving.
    count = _ROUND_UNIT * np.ceil(0.8 * missing / _ROUND_UNIT)
    # Adding at most half as many again leaves it further rounds to learn from.
    most = max(first_count, n_drawn // (2 * _ROUND_UNIT) * _ROUND_UNIT)
    return int(np.clip(count, _ROUND_UNIT if is_even else first_count, most))


def integrate(
    log_likelihoods: Callable[[Floats], Floats],
    space: Space,
    peak: Peak,
    wanted: int,
    rng: np.random.Generator,
    budget: int | None = None,
    tails: Sequence[NormalApproximation] = (),
) -> WeightedPoints:
    """Draw until the effective size is `wanted`, also for each sd, or the budget is spent.

    `tails` are regions far from the peak, each of which gets a proposal that is placed there.
    """
    if len(space) == 0:
        log_likelihoods(np.zeros((1, 0)))
        return WeightedPoints(np.zeros((1, 0)), np.zeros(1))
    if space.random_effects and len(space.random_effects.group) > _MOST_RANDOM_EFFECTS:
        raise TooLargeError(
            f"Importance sampling of the parameters takes up to {_MOST_RANDOM_EFFECTS} crossed "
            "levels. Use model.sample(), or fit.posterior() with its normal approximation; either "
            "result has a loo() of its own."
        )
    coordinates, budget = (
        StandardCoordinates(space, peak),
        budget or _POINTS_FOR_EACH_WANTED * wanted,
    )
    proposal, exploring_share = (
        Proposal.start(coordinates.mean, coordinates.prior_sd),
        _FIRST_EXPLORING_SHARE,
    )
    # The first round, from a proposal that has learnt nothing, is about 0.4 of what is wanted.
    count = first_count = _ROUND_UNIT * math.ceil(wanted / 300)
    mixture, points, log_densities = _Mixture(len(space)), np.zeros((0, len(space))), np.zeros(0)
    trial = min(_TAIL_TRIAL, first_count // (2 * len(tails) or 1))
    in_tails = [(_tail_proposal(tail, coordinates, proposal, rng), trial) for tail in tails]
    while True:
        n_near = count - sum(size for _, size in in_tails)
        n_exploring = int(exploring_share * n_near)
        parts = (proposal, n_near - n_exploring), (proposal.widened(), n_exploring), *in_tails
        z = mixture.draw(parts, rng)
        new, log_jacobian = coordinates.points(z)
        log_posterior = space.log_priors(new) + log_jacobian + log_likelihoods(new)
        log_posterior[~np.isfinite(log_posterior)] = -np.inf
        points, log_densities = np.vstack([points, new]), np.append(log_densities, log_posterior)
        log_weights = log_densities - mixture.log_density()
        result = WeightedPoints(points, log_weights - logsumexp(log_weights))

        reached = min(result.effective_size, result.error**-2.0)
        is_even = np.exp(result.log_weights.max()) * result.effective_size < _HEAVIEST
        if (reached >= wanted and is_even) or len(points) >= budget:
            return result

        # Fitted to a few heavy draws, the proposal would collapse onto them.
        least_size = min(60 + 2 * len(space), len(points) / 4)
        proposal = proposal.fitted(mixture.x, _tempered(log_weights, least_size))
        count = _next_count(len(points), reached / wanted, first_count, is_even)
        in_tails = _tail_counts([p for p, _ in in_tails], mixture, result.log_weights, count)
        exploring_share = _EXPLORING_SHARE
