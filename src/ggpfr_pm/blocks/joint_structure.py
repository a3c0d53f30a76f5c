"""Several responses as the numerical layers see them.

Each keeps the `Structure` that it would have alone. They share the kernel's lengthscales and other
shapes, and each term of its sum has a correlation matrix between them. So the term's covariance of
response k at x and response l at x' is sd_k sd_l R_kl c(x, x').
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.kernels.correlation import correlation_root
from ggpfr_pm.support.arrays import Floats, Values


@dataclass(frozen=True, kw_only=True)
class JointStructure(Structure):
    """It has no family and no terms but those of its `parts`. Its kernel is taken at unit
    variances, and its scale is 1, as each row is measured in its response's `units`."""

    parts: tuple[Structure, ...]
    names: tuple[Mapping[str, str], ...]
    """For each response: what each of its parameters is called here."""
    correlations: tuple[str, ...]
    """For each term of the kernel, the parameter that holds its Fisher's z; none for one GP."""
    cluster_correlation: str | None
    """The same for the clusters' intercepts."""
    n_effects: tuple[int, ...]
    """Each response's number of effects in a cluster."""
    focus: tuple[int, ...] = ()
    """The response that a question is about, or the two parts of a hurdle."""
    association: str | None = None
    """If the last part is an event, the parameter by which its log hazard follows the others' etas.
    Those are its markers, and each counts from its centre, in units of its scale."""
    marker_centres: Floats = field(default_factory=lambda: np.zeros(0))
    marker_scales: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def n_gps(self) -> int:
        """The number of responses that have one. An event has none of its own."""
        return len(self.parts) - bool(self.association)

    @property
    def responses(self) -> tuple[Structure, ...]:
        return self.parts

    def name_of(self, response: int, name: str) -> str:
        return self.names[response][name]

    def values_of(self, response: int, values: Values) -> Values:
        return {own: values[name] for own, name in self.names[response].items() if name in values}

    def _of_all(self, attribute: str) -> list[str]:
        pairs = zip(self.parts, self.names, strict=True)
        return [names[name] for part, names in pairs for name in getattr(part, attribute)]

    @property
    def coefficient_names(self) -> list[str]:
        return self._of_all("coefficient_names")

    @property
    def likelihood_parameters(self) -> list[str]:
        return self._of_all("likelihood_parameters")

    @property
    def parameters_of_mean(self) -> list[str]:
        """Those of the focus."""
        return [
            self.names[k][name] for k in self.focus for name in self.parts[k].parameters_of_mean
        ]

    @property
    def crossed(self) -> None:
        return None

    @functools.cached_property
    def first_columns(self) -> list[int]:
        """Where each response's coefficients begin among all, and where the last ones end."""
        sizes = (sum(math.prod(t.coefficients.shape) for t in part.terms) for part in self.parts)
        return np.cumsum([0, *sizes]).tolist()

    def columns_around_focus(self) -> tuple[int, int]:
        first = self.first_columns
        return first[self.focus[0]], first[-1] - first[self.focus[-1] + 1]

    @functools.cached_property
    def units(self) -> Floats:
        """The change in each response's eta against which tolerances are set."""
        has_units = (part.family.link in ("identity", "softplus") for part in self.parts)
        scales = np.array([part.scale for part in self.parts])
        return np.where(list(has_units), scales, np.minimum(scales, 1.0))

    def at_unit_variances(self, values: Values, shape: Sequence[int] = ()) -> Values:
        return {**values, **{leaf.variance: np.ones(shape)[()] for leaf in self.kernel.leaves}}

    def term_sds(self, values: Values) -> list[list[Any]]:
        """By term of the kernel and response; of numbers, draws or tensors."""
        leaves = self.kernel.leaves
        return [
            [
                math.prod(values[names[leaves[i].variance]] for i in term) ** 0.5
                for names in self.names[: self.n_gps]
            ]
            for term in self.kernel.terms
        ]

    def roots(self, values: Values) -> tuple[Floats, Floats]:
        """The sds and the roots of the correlation matrices: by any draws, term and response."""
        sds = np.moveaxis(np.array(self.term_sds(values)), (0, 1), (-2, -1))
        if not self.correlations:
            return sds, np.ones((*sds.shape, 1))
        z = np.stack([values[name] for name in self.correlations], axis=-2)
        return sds, correlation_root(z, self.n_gps)

    def term_covariances(self, values: Values) -> Floats:
        """For each term of the kernel, the covariance matrix of the responses."""
        sds, roots = self.roots(values)
        return sds[..., None] * (roots @ roots.mT) * sds[..., None, :]

    def cluster_variance(self, values: Values, xp: ModuleType = np) -> Any:
        if self.cluster_correlation is None:
            return super().cluster_variance(values, xp)
        return xp.concatenate([values[names["cluster_variance"]] for names in self.names], axis=-1)

    def cluster_root(self, values: Values) -> Floats:
        """That of the correlation matrix of a cluster's effects. Only intercepts are correlated."""
        assert self.cluster_correlation is not None
        root = correlation_root(values[self.cluster_correlation], len(self.parts))
        picks = self.intercept_picks
        return np.eye(picks.shape[1]) + picks.T @ (root - np.eye(len(picks))) @ picks

    @functools.cached_property
    def intercept_picks(self) -> Floats:
        """A row for each response, which picks its intercept from a cluster's effects."""
        return np.eye(sum(self.n_effects))[np.cumsum([0, *self.n_effects[:-1]])]
