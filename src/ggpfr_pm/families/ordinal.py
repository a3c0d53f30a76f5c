"""The ordinal family (Appendix E): eta plus noise, cut at thresholds b.

P(y = k) = F(b[k] - eta) - F(b[k - 1] - eta), where the outermost thresholds are infinite.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ggpfr_pm.compiled.elementary import exp
from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.families.links import CDF_LINKS, Derivatives
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Tensor

# This stands for an infinite outer threshold, without 0 * inf in the derivatives.
_FAR = 1e8


class Ordinal(Family):
    """Categories 0 to K - 1 with P(y <= k) = F(thresholds[k] - eta); the first threshold is 0.

    Parameters
    ----------
    link : {"probit", "logit"}
    """

    name = "ordinal"
    links = ("probit", "logit")
    support = "ordered categories"
    response = "ordered"
    is_discrete = True

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        link = CDF_LINKS[self.link]
        # The latent curves spread the cuts further apart than the link's noise alone would.
        stretch = max(1.5, response.scale / link.sd)
        cuts = stretch * link.quantile(np.cumsum(response.shares)[:-1])
        names = [f"{low}|{high}" for low, high in itertools.pairwise(response.labels)]
        dims = {"threshold": names}
        return [Parameter("thresholds", cuts - cuts[0], 1.5, dims=dims, ordered=True, role="shape")]

    def latent_scale(self, spread: float) -> float:
        return CDF_LINKS[self.link].sd

    @property
    def _has_normal_noise(self) -> bool:
        return type(self) is Ordinal and self.link == "probit"

    @staticmethod
    def _edges(
        y: Floats, eta: Floats, thresholds: Floats, noise: Floats | float = 1.0, **_: Any
    ) -> tuple[Floats, Floats]:
        far, category = np.full((1, *np.shape(thresholds)[1:]), _FAR), y.astype(np.intp)
        edges = np.concatenate([-far, thresholds, far])
        if edges.ndim == 1:
            return edges[category] / noise - eta, edges[category + 1] / noise - eta
        # The thresholds differ by row.
        low, high = np.take_along_axis(edges, np.array([category, category + 1]), axis=0)
        return low / noise - eta, high / noise - eta

    def _edge_terms(self, y: Floats, eta: Floats, **params: Any) -> list[Derivatives]:
        """f, f' and f'' over the category's probability, at its lower and its upper edge."""
        link, edges = CDF_LINKS[self.link], self._edges(y, eta, **params)
        log_mass, terms = link.log_mass(*edges), []
        for edge in edges:
            density, (first, second) = exp(link.log_pdf(edge) - log_mass), link.pdf_ratios(edge)
            terms.append((density, density * first, density * second))
        return terms

    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        return CDF_LINKS[self.link].log_mass(*self._edges(y, eta, **params))

    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> Derivatives:
        low, high = self._edge_terms(y, eta, **params)
        score, second, third = low[0] - high[0], high[1] - low[1], low[2] - high[2]
        square = score * score
        return score, np.maximum(square - second, 0.0), score * (3 * second - 2 * square) - third

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        low, high = self._edge_terms(y, eta, **params)
        score, second = low[0] - high[0], high[1] - low[1]

        def by_edge(density: Floats, d1: Floats, d2: Floats) -> Derivatives:
            by_score = -d1 - score * density
            return density, by_score, 2 * score * by_score - d2 + second * density

        cuts = np.arange(len(params["thresholds"])).reshape((-1,) + (1,) * score.ndim)
        pairs = list(zip(by_edge(*low), by_edge(*high), strict=True))[:order]
        return [(y == cuts) * upper - (y == cuts + 1) * lower for lower, upper in pairs]

    def probabilities(self, mean: Floats, variance: Floats, thresholds: Floats) -> Floats:
        """Each category's probability, along a new first axis, when eta is normal.

        The thresholds lie along the first axis too.
        """
        link = CDF_LINKS[self.link]
        above = [link.expectation(mean - cut, variance) for cut in thresholds]
        ones = np.ones(above[0].shape)
        return np.maximum(-np.diff([ones, *above, 0 * ones], axis=0), 0.0)

    def mean(self, eta: Floats, **params: Any) -> Floats:
        return self.moments(eta, np.zeros(()), **params)[0]

    def variance(self, eta: Floats, **params: Any) -> Floats:
        return self.moments(eta, np.zeros(()), **params)[1]

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        """The keyword `scores` gives each category a value other than its position."""
        mass = self.probabilities(mean, variance, params["thresholds"])
        scores = np.asarray(params.get("scores", range(len(mass))), dtype=float)
        scores = scores.reshape((-1,) + (1,) * (mass.ndim - 1))
        first = (scores * mass).sum(axis=0)
        return first, ((scores - first) ** 2 * mass).sum(axis=0)

    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        noisy = eta + CDF_LINKS[self.link].quantile(rng.random(np.shape(eta)))
        return np.sum([noisy > cut for cut in params["thresholds"]], axis=0)

    def node(self, name: str, eta: Tensor, observed: Floats, dims: str, **params: Any) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        link = CDF_LINKS[self.link]

        def dist(eta: Tensor, cuts: Tensor, size: Tensor) -> Tensor:
            noise = pm.Normal if self.link == "probit" else pm.Logistic
            noisy = noise.dist(eta, 1.0, size=size)
            return pt.sum(noisy[..., None] > cuts, axis=-1, dtype="int64")

        # PyMC's ordered distributions subtract probabilities, which fails in the tails.
        def logp(y: Tensor, eta: Tensor, cuts: Tensor) -> Tensor:
            cuts = pt.flatten(cuts)
            edges = pt.concatenate([cuts[:1] - 1, cuts, cuts[-1:] + 1])
            low, high = edges[y] - eta, edges[y + 1] - eta
            flip = low + high > 0
            upper = link.tensor_log_cdf(pt.switch(flip, -low, high))
            lower = link.tensor_log_cdf(pt.switch(flip, -high, low))
            is_first, is_last = pt.eq(y, 0), pt.eq(y, cuts.shape[0])
            outer = link.tensor_log_cdf(pt.switch(is_first, high, -low))
            return pt.switch(is_first | is_last, outer, upper + pt.log1mexp(lower - upper))

        cuts, y = pt.as_tensor(params["thresholds"]), observed.astype(np.int64)
        return pm.CustomDist(
            name, eta, cuts, dist=dist, logp=logp, signature="(),(k)->()", observed=y, dims=dims
        )
