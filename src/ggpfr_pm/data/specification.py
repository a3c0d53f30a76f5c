"""Check the arguments of `GGPFR`, and keep them in an immutable record."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.expressions import Formula
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.registry import resolve_family
from ggpfr_pm.kernels.base import Kernel
from ggpfr_pm.support.errors import check_choice

Columns = tuple[Hashable, ...]


@dataclass(frozen=True)
class Specification:
    """Its fields are the keywords of `GGPFR`, less `link`, which the family carries."""

    response: Hashable
    time: Hashable
    curve: Columns
    family: Family
    inputs: Columns
    varying: Columns = ()
    linear: Columns = ()
    offset: Hashable | None = None
    trials: Hashable | None = None
    cluster: Columns = ()
    random: Columns = ()
    kernel: Kernel | None = None
    basis: BSpline | PSpline | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    standardize: bool = True
    missing: str = "raise"
    cluster_kernel: Kernel | None = None
    crossed: Columns = ()
    smooth: Columns = ()
    formula: Formula = field(default_factory=Formula)

    @property
    def numeric_columns(self) -> list[Hashable]:
        extras = [column for column in (self.offset, self.trials) if column is not None]
        return list(dict.fromkeys([self.time, *self.inputs, *self.smooth, *extras]))

    @property
    def factors(self) -> list[Hashable]:
        """Everything that is coded as numbers or levels: columns, and transformations of them."""
        return self.formula.factors(
            [*self.numeric_columns, *self.varying, *self.linear, *self.random]
        )

    @property
    def effect_columns(self) -> list[Hashable]:
        """The user's columns on which the distribution of eta depends."""
        offset = [] if self.offset is None else [self.offset]
        terms = [*self.varying, *self.linear, *self.smooth, *self.random, *offset]
        return self.formula.sources([self.time, *self.inputs, *terms])

    @property
    def covariates(self) -> list[Hashable]:
        """Every column that a prediction needs."""
        return self.formula.sources([*self.curve, *self.cluster, *self.crossed, *self.factors])

    @property
    def columns(self) -> list[Hashable]:
        return [*self.covariates, self.response]

    def keywords(self) -> dict[str, Any]:
        found = {part.name: getattr(self, part.name) for part in fields(self)}
        if self.formula.text is None:
            del found["formula"]
        return {key: list(v) if isinstance(v, tuple) else v for key, v in found.items()}


def _one(argument: str, given: Any) -> Hashable:
    if not isinstance(given, str | int | np.integer):
        raise ValueError(f"{argument} takes a column's name, not {type(given).__name__}.")
    return given if isinstance(given, str) else int(given)


def _several(argument: str, given: Any) -> Columns:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) or not np.iterable(given) else given
    columns = tuple(_one(argument, column) for column in listed)
    if repeated := [column for column in columns if columns.count(column) > 1]:
        raise ValueError(f"{argument} lists {repeated[0]!r} twice. Name each column once.")
    return columns


def specify(link: str | None = None, **given: Any) -> Specification:
    """Check and normalise the keywords of `GGPFR`. This does not look at the table."""
    given["family"] = copy.copy(resolve_family(given["family"], link))
    if given["inputs"] is None:
        given["inputs"] = [given["time"]]
    for name in ("response", "time", "offset", "trials"):
        if given[name] is not None or name in ("response", "time"):
            given[name] = _one(name, given[name])
    for name in ("curve", "inputs", "varying", "linear", "cluster", "random", "crossed", "smooth"):
        given[name] = _several(name, given.get(name))
    if not isinstance(given["priors"], Mapping | None):
        raise ValueError("priors must be a dict from a parameter's name to a .dist() or a number.")
    given["priors"] = {
        name: np.array(prior) if isinstance(prior, list | np.ndarray) else prior
        for name, prior in (given["priors"] or {}).items()
    }
    spec = Specification(**given)
    _check(spec)
    return spec


def _check(spec: Specification) -> None:
    check_choice("setting of missing", spec.missing, ("raise", "drop"))
    family = spec.family
    problems = {
        "curve must name the column that says which curve a row belongs to.": not spec.curve,
        "inputs is empty. Name a column, or pass kernel=None for no GP.": (
            not spec.inputs and (spec.kernel or spec.cluster_kernel)
        ),
        "random slopes belong to clusters: name the cluster column too.": (
            spec.random and not spec.cluster
        ),
        "cluster_kernel gives each cluster a curve: name the cluster column too.": (
            spec.cluster_kernel is not None and not spec.cluster
        ),
        f"The time {spec.time!r} already has a smooth effect, β(t). Leave it out of smooth, and "
        "pass basis=gg.PSpline() to have its smoothness estimated.": spec.time in spec.smooth,
        "The cluster has random intercepts already. Leave its column out of crossed.": (
            len(spec.cluster) == 1 and spec.cluster[0] in spec.crossed
        ),
        f"The {family.name} family needs trials=, the column with the number of trials. "
        "For single trials use family='bernoulli'.": family.uses_trials and spec.trials is None,
        f"The {family.name} family has no trials. Use family='binomial', or leave trials out.": (
            spec.trials is not None and not family.uses_trials
        ),
        f"Column {spec.response!r} is the response, so it cannot also be a covariate.": (
            spec.response in spec.covariates
        ),
        **{
            f"{name} must be None or come from gg.kernels, such as gg.kernels.Matern32(), not "
            f"{own!r}. Wrap a pm.gp.cov function in FromPyMC.": not isinstance(own, Kernel | None)
            for name, own in (("kernel", spec.kernel), ("cluster_kernel", spec.cluster_kernel))
        },
        f"basis must be a gg.BSpline, such as gg.BSpline(8), or a PSpline, not {spec.basis!r}.": (
            not isinstance(spec.basis, BSpline | PSpline | None)
        ),
        f"standardize must be True or False, not {spec.standardize!r}.": (
            not isinstance(spec.standardize, bool | np.bool_)
        ),
    }
    for message, found in problems.items():
        if found:
            raise ValueError(message)
