"""What a response family must provide."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter, central_differences
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import check_choice
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows


@dataclass(frozen=True)
class ResponseSummary(Record):
    """What a family may scale its default priors to.

    Attributes
    ----------
    scale : float
        The typical size of a change in eta.
    labels, shares
        The ordered categories and the share of the rows in each; empty for a numeric response.
    centre : float
        The mean of `initial_eta`.
    """

    scale: float
    labels: Sequence[Any] = ()
    shares: Sequence[float] = ()
    centre: float = 0.0


@dataclass(frozen=True)
class FamilyColumn:
    """A column that a family needs in each row. Its methods get it as a keyword."""

    keyword: str
    """Also the argument of `GGPFR` that names the column."""
    neutral: float
    """Its value in a population's average, which has no such column."""
    support: str
    is_valid: Callable[[Floats], Flags]


def _is_count(values: Floats) -> Flags:
    return (values >= 0) & (values == np.round(values))


TRIALS = FamilyColumn("trials", 1.0, "whole numbers of trials", _is_count)


class Keywords(dict[str, Any]):
    """What a family's methods take. Those named in `by_row` have the rows on their first axis."""

    def __init__(self, values: Mapping[str, Any], by_row: Collection[str] = ()) -> None:
        super().__init__(values)
        self.by_row = by_row

    def take(self, index: Ints | int) -> "Keywords":
        return Keywords(self | {name: self[name][index] for name in self.by_row}, self.by_row)


@functools.cache
def normal_quadrature(size: int = 48) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


class Family(ABC):
    """The distribution of a response given the latent predictor eta.

    A subclass gives `name`, `log_density`, `derivatives`, `mean`, `variance`, `draw` and `node`.
    Each works elementwise on NumPy arrays that broadcast, and gets the family's parameters (and
    `trials`, if it uses them) as keywords.

    Parameters
    ----------
    link : str, optional
        One of `links`; by default the first.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("identity",)
    support: ClassVar[str] = "finite numbers"
    """The valid responses, in words, for error messages."""
    response: ClassVar[str] = "number"
    """How the column is read: as a "number", as "binary" labels or as "ordered" labels."""
    uses_trials: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    _remedy: ClassVar[str] = "choose another family"
    """For a response outside the support."""
    _noise_moves_mean: ClassVar[bool] = False
    """Whether E[y | eta] depends on the parameter of the noise."""

    def __init__(self, link: str | None = None) -> None:
        self.link = self.links[0] if link is None else link
        check_choice(f"{self.name} link", self.link, self.links)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link={self.link!r})"

    @property
    def _noise(self) -> tuple[str, float] | None:
        """The parameter that sets the noise, and the power of the noise's sd that it is.

        A subclass does not inherit it, as its methods may not take a value for each row.
        """
        return vars(type(self)).get("_noise_parameter")

    @property
    def _columns(self) -> tuple[FamilyColumn, ...]:
        return (TRIALS,) if self.uses_trials else ()

    def _data_of(self, rows: Rows) -> dict[str, Floats]:
        return {column.keyword: rows.data[column.keyword][0] for column in self._columns}

    def _largest(self, **params: Any) -> Floats | float:
        """The upper end of a count's support."""
        return params[TRIALS.keyword] if self.uses_trials else np.inf

    def _unit_of(self, rows: Rows) -> Floats:
        """What a response is divided by to give that of one trial."""
        trials = self._largest(**self._data_of(rows)) if self.uses_trials else np.ones(len(rows))
        return np.maximum(trials, 1)

    @property
    def _has_normal_noise(self) -> bool:
        """Whether y says where eta plus standard normal noise fell. EP then needs no quadrature.

        Such a family takes the keyword `noise`, the unit in which eta is given.
        """
        return False

    @property
    def _compiled_code(self) -> int:
        """Its code in `compiled.short_modes`, or 0. A subclass may change the density."""
        return 0

    @property
    def _is_smoothable(self) -> bool:
        return self._has_normal_noise

    def _smoothed(self, y: Floats, mean: Floats, variance: Floats, **params: Any) -> Any:
        """log E[p(y | eta)] for normal eta, its slope by the mean, and minus its curvature."""
        noise = np.sqrt(1 + variance)
        score, curvature, _ = self.derivatives(y, mean / noise, noise=noise, **params)
        log_p = self.log_density(y, mean / noise, noise=noise, **params)
        return log_p, score / noise, curvature / noise**2

    def _cdf(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        """P(Y <= y | eta) for a column y. Without it, quantiles are found from draws."""
        raise NotImplementedError

    def _log_tail(self, y: Floats, eta: Floats, side: Floats, **params: Any) -> Floats:
        """log P(Y < y | eta) where `side` is -1, and log P(Y > y | eta) where it is 1."""
        raise NotImplementedError

    def _given_response(self, y: Floats, eta: Floats, **params: Any) -> Floats | float:
        """The factor by which y changes a row's mean at this eta, through a latent state that the
        family has summed over. Over the responses, it averages 1."""
        return 1.0

    def _tensor_log_tail(self, y: Any, eta: Any, side: int, **params: Any) -> Any:
        """`_log_tail` in PyTensor. This default holds for noise that is symmetric about eta."""
        import pymc as pm

        return pm.logcdf(self._distribution(-side * eta, **params), -side * y)

    def _distribution(self, eta: Any, **params: Any) -> Any:
        """That of `node`, outside any model."""
        import pymc as pm

        with pm.Model(model=None):
            return self.node("response", eta, None, None, **params)  # type: ignore[arg-type]

    @property
    def _can_be_censored(self) -> bool:
        """A subclass does not inherit this, as it may change the density."""
        return "_log_tail" in vars(type(self))

    def _bend_width(self, y: Floats, scale: float) -> Floats | float:
        """The stretch of eta over which a likelihood bends: one unit, or more if eta has units."""
        return max(1.0, scale / 3) if self.link == "identity" else 1.0

    def _rough_eta(self, rows: Rows) -> Floats:
        """`initial_eta` less the offset, from which the default priors are scaled."""
        eta = self.initial_eta(rows.y, **self._data_of(rows)) - rows.offset.sum(axis=0)
        return self._without_outliers(eta)

    def _without_outliers(self, eta: Floats) -> Floats:
        """Rough values of eta, as they should count for a default prior or the search's start."""
        return eta

    def _tail_power(self, **params: Any) -> Floats | float:
        """Far out, a tail's probability is at most the likelihood ratio to this power."""
        return 1.0

    def parameters(self, response: ResponseSummary) -> list[Parameter]:
        """The family's parameters, such as a dispersion."""
        return []

    def is_valid(self, y: Floats, **params: Any) -> Flags:
        """Which responses lie in the support. Of the keywords, only `trials` is given."""
        return np.isfinite(y)

    def initial_eta(self, y: Floats, **params: Any) -> Floats:
        """A rough, finite eta for each response alone. Of the keywords, only `trials` is given."""
        return np.zeros(np.shape(y))

    def latent_scale(self, spread: float) -> float:
        """The typical size of a change in eta, given the sd of `initial_eta`."""
        return max(1.0, spread)

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, **params: Any) -> Floats:
        """log p(y | eta), less whatever `log_constant` returns."""

    def log_constant(self, y: Floats, **params: Any) -> Floats:
        """Terms free of eta. Keeping them out of `log_density` saves time."""
        return np.zeros(np.shape(y))

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats, **params: Any) -> tuple[Floats, Floats, Floats]:
        """The score g = dlogp/deta, the curvature W = -dg/deta of either sign, and dW/deta."""

    def parameter_derivatives(
        self, name: str, y: Floats, eta: Floats, order: int, **params: Any
    ) -> Sequence[Floats]:
        """Derivatives of the first `order` of (log p with its constant, g, W) by a parameter.

        A vector parameter's elements lie along a new first axis. The default is numerical.
        """

        def terms(value: Any) -> Floats:
            moved = {**params, name: value}
            log_p = self.log_density(y, eta, **moved) + self.log_constant(y, **moved)
            rest = self.derivatives(y, eta, **moved)[:2] if order > 1 else ()
            return np.stack(np.broadcast_arrays(log_p, *rest))

        return list(np.swapaxes(central_differences(terms, params[name]), 0, 1))

    @abstractmethod
    def mean(self, eta: Floats, **params: Any) -> Floats:
        """E[y | eta], monotone in eta."""

    @abstractmethod
    def variance(self, eta: Floats, **params: Any) -> Floats:
        """Var[y | eta]."""

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        """The mean and variance of y when eta is normal. The default is quadrature."""
        centre, sd = self.mean(mean, **params), np.sqrt(variance)
        first, second = np.zeros(np.shape(centre)), np.zeros(np.shape(centre))
        for node, weight in zip(*normal_quadrature(), strict=True):
            eta = mean + node * sd
            gap = self.mean(eta, **params) - centre
            first = first + weight * gap
            second = second + weight * (gap**2 + self.variance(eta, **params))
        return centre + first, np.maximum(second - first**2, 0.0)

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Floats, **params: Any) -> Floats:
        """One response for each eta."""

    @abstractmethod
    def node(self, name: str, eta: Any, observed: Floats, dims: str, **params: Any) -> Any:
        """Add the observed variable to the PyMC model on the context stack."""


class QuadraticVariance(Family):
    """A family with a positive mean u h(eta) and the variance a h + b h^2."""

    @abstractmethod
    def variance_terms(self, **params: Any) -> tuple[Any, Any, Any]:
        """Return u, a and b."""

    @abstractmethod
    def log_h(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """log h, and its score, curvature and slope of curvature."""

    @abstractmethod
    def h_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of h(eta) when eta is normal."""

    def mean(self, eta: Floats, **params: Any) -> Floats:
        return self.variance_terms(**params)[0] * np.exp(self.log_h(eta)[0])

    def variance(self, eta: Floats, **params: Any) -> Floats:
        return self.from_h_moments(np.exp(self.log_h(eta)[0]), np.zeros(()), **params)[1]

    def moments(self, mean: Floats, variance: Floats, **params: Any) -> tuple[Floats, Floats]:
        return self.from_h_moments(*self.h_moments(mean, variance), **params)

    def from_h_moments(self, mean: Floats, spread: Floats, **params: Any) -> tuple[Floats, Floats]:
        """The mean and variance of y from those of h."""
        unit, linear, square = self.variance_terms(**params)
        total = mean * (linear + square * mean) + (square + unit**2) * spread
        return unit * mean, np.maximum(total, 0.0)
