"""The kinds of term, in the order of their coefficients."""

from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.functional import FunctionalTerm
from ggpfr_pm.terms.lagged import LaggedTerm
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.shared_gp.term import SharedGPTerm
from ggpfr_pm.terms.smooth import SmoothTerm
from ggpfr_pm.terms.surface import SurfaceTerm
from ggpfr_pm.terms.varying import VaryingTerm

# Every model has the first. The crossed effects come last, because their columns are sparse.
TERMS: list[type[Term]] = [
    VaryingTerm,
    LinearTerm,
    SmoothTerm,
    SurfaceTerm,
    SharedGPTerm,
    LaggedTerm,
    FunctionalTerm,
    CrossedTerm,
]
