"""From a family's name to an instance."""

from ggpfr_pm.families.base import Family
from ggpfr_pm.families.binomial import Bernoulli, Binomial
from ggpfr_pm.families.gaussian import Gaussian
from ggpfr_pm.families.log_link import Gamma, NegativeBinomial, Poisson
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.support.errors import check_choice

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma, Gaussian, Ordinal)
}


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
    check_choice("family", family, FAMILIES)
    return FAMILIES[family](link)
