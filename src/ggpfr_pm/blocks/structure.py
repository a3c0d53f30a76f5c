"""The model as the numerical layers see it: no table, no labels of rows, and no PyMC."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ggpfr_pm.blocks.cluster_points import ClusterKnots
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.classes import LOGITS, Classes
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
    joint: "Structure | None" = None
    """If this is one of several responses: that of them all, whose focus it is."""
    classes: Classes | None = None

    @property
    def n_classes(self) -> int:
        return self.classes.count if self.classes else 1

    @property
    def whole(self) -> "Structure":
        """The one whose rows are solved together."""
        return self.joint or self

    @property
    def responses(self) -> tuple["Structure", ...]:
        return (self,)

    def name_of(self, response: int, name: str) -> str:
        """What a parameter of one of the `responses` is called here."""
        return name

    def values_of(self, response: int, values: Values) -> Values:
        """The parameters of one of the `responses`, under the names that it has for them."""
        return values

    def cluster_variance(self, values: Values, xp: ModuleType = np) -> Any:
        """Of each of a cluster's effects, along the last axis, in NumPy or PyTensor."""
        return values.get("cluster_variance")

    def columns_around_focus(self) -> tuple[int, int]:
        """The numbers of other responses' coefficients before, and after, those of the focus."""
        return 0, 0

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
        place, (before, after) = self.terms.index(term), self.whole.columns_around_focus()
        padding = before + sum(sizes[:place]), after + sum(sizes[place + 1 :])
        return np.pad(np.atleast_2d(weights), [(0, 0), padding])

    @property
    def row_factors(self) -> list[RowFactor]:
        return [factor for factor in (self.gp_factor, *self.family_factors.values()) if factor]

    @property
    def parameters_of_mean(self) -> list[str]:
        """All that E[y | eta] depends on, and the classes' shares."""
        if self.joint and isinstance(self.family, Hurdle):
            return self.whole.parameters_of_mean
        is_moved = self.family._noise_moves_mean
        found = self.likelihood_parameters if is_moved else list(self.family_parameters)
        return [*found, LOGITS] if self.classes else found

    @property
    def likelihood_parameters(self) -> list[str]:
        """All that p(y | eta) depends on."""
        if self.joint and isinstance(self.family, Hurdle):
            return self.whole.likelihood_parameters
        factors = self.family_factors.values()
        return [*self.family_parameters, *(factor.coefficients.name for factor in factors)]
