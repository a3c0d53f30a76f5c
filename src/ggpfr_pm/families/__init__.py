"""Response families. Subclass `Family` to add one."""

from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.families.binomial import Bernoulli, Binomial
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.log_link import Gamma, NegativeBinomial, Poisson
from ggpfr_pm.families.ordinal import Ordinal

__all__ = [
    "Bernoulli",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "ResponseSummary",
]
