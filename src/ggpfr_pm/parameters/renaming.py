"""Join the spaces of several responses into one, under new names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.parameters.space import Space


def renamed(p: Parameter, names: Mapping[str, str]) -> Parameter:
    """Its dimensions get the prefix that its name gets."""
    prefix = names[p.name].removesuffix(p.name)
    p = replace(p, name=names[p.name], dims={prefix + dim: x for dim, x in p.dims.items()})
    return (
        replace(p, others={names[k]: x for k, x in p.others.items()})
        if isinstance(p, Recoded)
        else p
    )


def joined(spaces: Sequence[Space], names: Sequence[Mapping[str, str]], further: Space) -> Space:
    """Parameters that get the same name are one. The coefficients come first, as in any space."""
    parameters, densities, penalties = dict[str, Parameter](), dict(further.densities), []
    for space, new in zip(spaces, names, strict=True):
        parameters |= {new[p.name]: renamed(p, new) for p in space.parameters}
        densities |= {new[name]: density for name, density in space.densities.items()}
        penalties += [
            replace(x, coefficients=new[x.coefficients], variance=renamed(x.variance, new))
            for x in space.penalties
        ]
    rank = {"coefficient": 0, "smoothing": 2}
    every = sorted(
        [*parameters.values(), *further.parameters], key=lambda p: rank.get(p.role or "", 1)
    )
    return Space(every, densities, penalties)
