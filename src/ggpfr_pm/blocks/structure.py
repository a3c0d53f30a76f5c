"""The model as the numerical layers see it: no table, no labels of rows, and no PyMC."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ggpfr_pm.blocks.cluster_points import ClusterKnots
from ggpfr_pm.families.base import Family
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.splines import Spline
from ggpfr_pm.terms.varying import VaryingTerm


@dataclass(frozen=True)
class Structure:
    """A model's family, kernel and terms of the mean."""

    family: Family
    family_parameters: tuple[str, ...]
    kernel: BoundKernel
    terms: tuple[Term, ...]
    scale: float
    """The typical size of a change in eta."""
    cluster_kernel: BoundKernel
    family_factors: Mapping[str, RowFactor] = field(default_factory=dict)
    """For each of the family's parameters that differs by row, what multiplies it."""
    gp_factor: RowFactor | None = None
    """What multiplies each curve's GP, if its size differs by row."""
    cluster_knots: ClusterKnots | None = None
    """Without these, a cluster's curve is a GP at every distinct point of its rows."""
    has_common_scale: bool = False
    """Whether effects and variances can grow together, so that results integrate over that."""

    @property
    def curves(self) -> VaryingTerm:
        """The term that every model has."""
        first = self.terms[0]
        assert isinstance(first, VaryingTerm)
        return first

    @property
    def crossed(self) -> CrossedTerm | None:
        return last if isinstance(last := self.terms[-1], CrossedTerm) else None

    @property
    def spline(self) -> Spline:
        return self.curves.spline

    @property
    def coefficient_names(self) -> list[str]:
        """The parameters of the mean, in the order of the design's columns."""
        return [term.coefficients.name for term in self.terms]

    def on_all_coefficients(self, term: Term, weights: Floats) -> Floats:
        """Rows of weights on one term's flat coefficients, with zeros for those of the others."""
        sizes = [math.prod(other.coefficients.shape) for other in self.terms]
        place = self.terms.index(term)
        return np.pad(
            np.atleast_2d(weights), [(0, 0), (sum(sizes[:place]), sum(sizes[place + 1 :]))]
        )

    @property
    def row_factors(self) -> list[RowFactor]:
        return [factor for factor in (self.gp_factor, *self.family_factors.values()) if factor]

    @property
    def likelihood_parameters(self) -> list[str]:
        """All that p(y | eta) depends on."""
        factors = self.family_factors.values()
        return [*self.family_parameters, *(factor.coefficients.name for factor in factors)]
