"""The parameters' posterior by adaptive multiple importance sampling (Cornuet and others, 2012).

Each point is weighed against the mixture of all the proposals, so early rounds are not lost.
"""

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

_POINTS_FOR_EACH_WANTED = 16
_HEAVIEST = 10.0
_MOST_RANDOM_EFFECTS = 200
# Of the first round, and of each later one.
_FIRST_EXPLORING_SHARE, _EXPLORING_SHARE = 1 / 2, 1 / 4
# An arm is first tried with a few draws, and then gets several times its share of the weight.
_ARM_TRIAL, _ARM_FAVOUR, _MOST_ARM_SHARE = 48, 8.0, 0.4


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
        squares = gaps**2 / np.maximum(weights @ gaps**2, 1e-300)
        return float(
            np.sqrt(np.max(weights**2 @ np.fmax(squares, (squares - 1) ** 2 / 4), initial=0))
        )


def _tempered(log_weights: Floats, least: float) -> Floats:
    """Weights raised to a power that leaves an effective size of at least so many."""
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
        self._counts: list[int] = []

    def draw(self, proposal: Proposal, count: int, rng: np.random.Generator) -> Floats:
        new = proposal.draw(_uniform(count, self.x.shape[1], rng), rng)
        self._proposals.append(proposal)
        self._counts.append(count)
        earlier = np.vstack([self._by_proposal, proposal.log_density(self.x)])
        self._by_proposal = np.hstack([earlier, [own.log_density(new) for own in self._proposals]])
        self.x = np.vstack([self.x, new])
        return new

    def log_density(self) -> Floats:
        return logsumexp(self._by_proposal, axis=0, b=np.array(self._counts)[:, None])

    def share_of(self, proposal: Proposal, log_weights: Floats) -> float:
        """The part of the weight that this proposal accounts for."""
        own = [i for i, other in enumerate(self._proposals) if other is proposal]
        density = self._by_proposal[own[0]] + np.log(sum(self._counts[i] for i in own))
        return float(np.exp(log_weights + density - self.log_density()).sum())


def _along(
    arm: NormalApproximation, frame: StandardCoordinates, start: Proposal, rng: np.random.Generator
) -> Proposal:
    x = rng.standard_normal((500, len(arm.centre)))
    x[:, : frame.n_leading] = frame.leading(arm.draw(len(x), rng))
    return start.fitted(x, np.full(len(x), 1 / len(x)))


def integrate(
    log_likelihoods: Callable[[Floats], Floats],
    space: Space,
    peak: NormalApproximation,
    wanted: int,
    rng: np.random.Generator,
    budget: int | None = None,
    arms: Sequence[NormalApproximation] = (),
) -> WeightedPoints:
    """Draw until the effective size is `wanted`, also in the tails, or the budget is spent."""
    if len(space) == 0:
        log_likelihoods(np.zeros((1, 0)))
        return WeightedPoints(np.zeros((1, 0)), np.zeros(1))
    if space.random_effects and len(space.random_effects.group) > _MOST_RANDOM_EFFECTS:
        raise TooLargeError(
            f"Importance sampling of the parameters takes up to {_MOST_RANDOM_EFFECTS} crossed "
            "levels. Use model.sample(), or fit.posterior() with its normal approximation; either "
            "result has a loo() of its own."
        )
    frame, batch = StandardCoordinates(space, peak), 128 * -(-wanted // 300)
    proposal, count, share = (
        Proposal.start(len(space), frame.prior_sd),
        batch,
        _FIRST_EXPLORING_SHARE,
    )
    mixture, points, log_densities = _Mixture(len(space)), np.zeros((0, len(space))), np.zeros(0)
    trial = min(_ARM_TRIAL, batch // (2 * len(arms) or 1))
    far = [(_along(arm, frame, proposal, rng), trial) for arm in arms]
    while True:
        near = count - sum(size for _, size in far)
        exploring = int(share * near)
        parts = (proposal, near - exploring), (proposal.widened(), exploring), *far
        new, log_jacobian = frame.points(np.vstack([mixture.draw(*own, rng) for own in parts]))
        found = space.log_priors(new) + log_jacobian + log_likelihoods(new)
        points = np.vstack([points, new])
        log_densities = np.append(log_densities, np.where(np.isfinite(found), found, -np.inf))
        log_weights = log_densities - mixture.log_density()
        result = WeightedPoints(points, log_weights - logsumexp(log_weights))
        reached = min(result.effective_size, result.error**-2.0)
        # A heavy draw marks a region that the proposal has only begun to reach.
        is_even = np.exp(result.log_weights.max()) * result.effective_size < _HEAVIEST
        if (reached >= wanted and is_even) or len(points) >= (
            budget or _POINTS_FOR_EACH_WANTED * wanted
        ):
            return result
        least = min(60 + 2 * len(space), len(points) / 4)
        proposal = proposal.fitted(mixture.x, _tempered(log_weights, least))
        missing, most = (wanted / reached - 1) * len(points), max(batch, len(points) // 256 * 128)
        count = int(np.clip(128 * np.ceil(0.8 * missing / 128), 128 if is_even else batch, most))
        shares = [_ARM_FAVOUR * mixture.share_of(own, result.log_weights) for own, _ in far]
        sizes = count * np.minimum(np.nan_to_num(shares), _MOST_ARM_SHARE / max(len(far), 1))
        far = [(own, int(size)) for (own, _), size in zip(far, sizes, strict=True) if size >= 2]
        share = _EXPLORING_SHARE
