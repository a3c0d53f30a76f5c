"""The model as the numerical layers see it: no table, no labels of rows, and no PyMC."""

from dataclasses import dataclass

from ggpfr_pm.families.base import Family
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.protocol import Term
from ggpfr_pm.terms.smooth import SmoothTerm
from ggpfr_pm.terms.varying import Spline, VaryingTerm


@dataclass(frozen=True)
class Structure:
    """A model's family, kernel and terms of the mean."""

    family: Family
    family_parameters: tuple[str, ...]
    kernel: BoundKernel
    curves: VaryingTerm
    """The term that every model has."""
    other_terms: tuple[Term, ...]
    scale: float
    """The typical size of a change in eta."""
    cluster_kernel: BoundKernel

    @property
    def crossed(self) -> CrossedTerm | None:
        """It is the last term."""
        return last if isinstance(last := self.terms[-1], CrossedTerm) else None

    @property
    def smooth(self) -> SmoothTerm | None:
        return next((own for own in self.other_terms if isinstance(own, SmoothTerm)), None)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.curves, *self.other_terms

    @property
    def spline(self) -> Spline:
        return self.curves.spline

    @property
    def coefficient_names(self) -> list[str]:
        """The parameters of the mean, in the order of the design's columns."""
        return [term.coefficients.name for term in self.terms]

    def family_values(self, values: Values) -> dict[str, Floats]:
        return {name: values[name] for name in self.family_parameters}
