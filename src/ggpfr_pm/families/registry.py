"""From a family's name to an instance."""

import re

from ggpfr_pm.families.base import Family
from ggpfr_pm.families.beta import Beta, BetaBinomial
from ggpfr_pm.families.binomial import Bernoulli, Binomial
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.hazard import Hazard
from ggpfr_pm.families.hurdle import (
    HurdleGamma,
    HurdleLogNormal,
    HurdleNegativeBinomial,
    HurdlePoisson,
)
from ggpfr_pm.families.log_link import Gamma, NegativeBinomial, Poisson
from ggpfr_pm.families.lognormal import LogNormal
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.families.student import StudentT
from ggpfr_pm.families.truncated import TruncatedNegativeBinomial, TruncatedPoisson
from ggpfr_pm.families.wald import Wald
from ggpfr_pm.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from ggpfr_pm.support.errors import check_choice

LOG_CONCAVE = (Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma, Gaussian, Ordinal)
_OTHERS = (Beta, BetaBinomial, ZeroInflatedPoisson, ZeroInflatedNegativeBinomial, StudentT, Wald)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in LOG_CONCAVE + _OTHERS}
_HURDLES = (HurdleGamma, HurdleLogNormal, HurdlePoisson, HurdleNegativeBinomial)
NAMED: dict[str, type[Family]] = FAMILIES | {x.name: x for x in (*_HURDLES, Hazard)}
"""All that `family=` takes by name."""
_LOG_CONCAVE_PARTS, _OTHER_PARTS = (
    (LogNormal, TruncatedPoisson, Hazard),
    (TruncatedNegativeBinomial,),
)
_UNORDERED = re.compile("multinom|categorical|nominal|softmax|dirichlet.?multinom", re.IGNORECASE)


def is_built_in(family: Family) -> bool:
    """A user's subclass is not, as it may have changed the distribution."""
    return type(family) in (*NAMED.values(), *_LOG_CONCAVE_PARTS, *_OTHER_PARTS)


def is_gaussian(family: Family) -> bool:
    """Whether its likelihood is a normal curve in eta."""
    return type(family) in (Gaussian, LogNormal)


def is_log_concave(family: Family) -> bool:
    """For a built-in family. The negative binomial's tail is too long for an additive mean."""
    is_additive = type(family) is NegativeBinomial and family.link == "softplus"
    return type(family) in LOG_CONCAVE + _LOG_CONCAVE_PARTS and not is_additive


def resolve_family(family: str | Family, link: str | None) -> Family:
    if isinstance(family, Family):
        if link not in (None, family.link):
            raise ValueError(
                f"link={link!r} contradicts {family!r}. Give the link to the family, "
                "or give the family by name."
            )
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be a name or an instance: write {family.__name__}().")
    if isinstance(family, str) and _UNORDERED.match(family):
        raise ValueError(
            f"There is no family {family!r}: unordered categories are not supported. If they have "
            "an order, use family='ordinal'. Otherwise fit each category against the rest, as a "
            "column of 0 and 1 with family='bernoulli'."
        )
    check_choice("family", family, NAMED)
    return NAMED[family](link)
