"""Response families. Subclass `Family` to add one."""

from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.families.beta import Beta, BetaBinomial
from ggpfr_pm.families.binomial import Bernoulli, Binomial
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.log_link import Gamma, NegativeBinomial, Poisson
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.families.student import StudentT
from ggpfr_pm.families.wald import Wald
from ggpfr_pm.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "ResponseSummary",
    "StudentT",
    "Wald",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
