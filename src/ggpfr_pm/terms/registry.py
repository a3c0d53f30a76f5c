"""The kinds of term, in the order of their coefficients."""

from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.crossed import CrossedTerm
from ggpfr_pm.terms.linear import LinearTerm
from ggpfr_pm.terms.smooth import SmoothTerm
from ggpfr_pm.terms.varying import VaryingTerm

# Every model has the first. The crossed effects come last, because their columns are sparse.
TERMS: list[type[Term]] = [VaryingTerm, LinearTerm, SmoothTerm, CrossedTerm]
