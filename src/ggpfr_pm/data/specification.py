"""Check the arguments of `GGPFR`, and keep them in an immutable record."""

import copy
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.expressions import Formula
from ggpfr_pm.families.base import Family, FamilyColumn
from ggpfr_pm.families.registry import resolve_family
from ggpfr_pm.kernels.base import Kernel
from ggpfr_pm.support.errors import check_choice, check_column, check_columns, check_count
from ggpfr_pm.support.rows import Coding, RowData
from ggpfr_pm.terms.classes import CLASS, CLASS_BY
from ggpfr_pm.terms.registry import TERMS

Columns = tuple[Hashable, ...]


@dataclass(frozen=True)
class Specification:
    """The keywords of `GGPFR`, less `link`, which the family carries."""

    response: Hashable
    time: Hashable
    curve: Columns
    family: Family
    inputs: Columns
    terms: Mapping[str, tuple[Hashable, ...]]
    """The entries of each kind of term by its keyword, and those of `class_by`."""
    offset: Hashable | None = None
    trials: Hashable | None = None
    cluster: Columns = ()
    random: Columns = ()
    kernel: Kernel | None = None
    basis: BSpline | PSpline | None = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    standardize: bool = True
    missing: str = "raise"
    cluster_kernel: Kernel | Literal["auto"] | None = None
    variance_by: Columns | Literal["auto"] = ()
    censored: Hashable | None = None
    weights: Hashable | None = None
    classes: int | None = None
    local_clock: bool = True
    """Whether a cycle follows the local clock, if the times have a zone."""
    formula: Formula = field(default_factory=Formula)

    @property
    def class_by(self) -> Columns:
        return self.terms[CLASS_BY]

    @property
    def has_classes(self) -> bool:
        """Whether there are two or more."""
        return (self.classes or 1) > 1

    @property
    def variance_columns(self) -> Columns:
        """The columns that `variance_by` names, besides the time."""
        named = () if isinstance(self.variance_by, str) else self.variance_by
        return tuple(column for column in named if column != self.time)

    @property
    def has_cycle(self) -> bool:
        """Whether the basis or a kernel has a given period."""
        parts: list[Any] = [self.basis, self.kernel, self.cluster_kernel]
        for part in parts:
            parts += getattr(part, "parts", ())
        return any(getattr(part, "period", None) for part in parts)

    @property
    def eta_data(self) -> list[RowData]:
        """What the distribution of eta needs to know of each row, besides its time and curve."""
        of_terms = (
            RowData(kind.argument, kind.columns_of(self.terms[kind.argument]), kind.coding)
            for kind in TERMS
        )
        return [
            RowData("inputs", self.inputs, "numbers"),
            *of_terms,
            RowData("random", self.random, "effects"),
            RowData("variance_by", self.variance_columns, "effects"),
            RowData(CLASS_BY, self.class_by, "effects"),
            RowData("offset", () if self.offset is None else (self.offset,), "numbers"),
        ]

    @property
    def family_columns(self) -> dict[FamilyColumn, Hashable]:
        """The table's column for each that the family needs."""
        return {needed: getattr(self, needed.keyword) for needed in self.family._columns}

    @functools.cached_property
    def row_data(self) -> list[RowData]:
        of_family = self.family_columns.items()
        return [*self.eta_data, *(RowData(c.keyword, (name,), "numbers") for c, name in of_family)]

    def coded_as(self, coding: Coding) -> list[Hashable]:
        columns = (c for part in self.row_data if part.coding == coding for c in part.columns)
        return list(dict.fromkeys(columns))

    @property
    def numeric_columns(self) -> list[Hashable]:
        return list(dict.fromkeys([self.time, *self.coded_as("numbers"), *self.coded_as("curves")]))

    @property
    def _may_be_labels(self) -> list[Hashable]:
        return [*self.coded_as("effects"), *self.coded_as("columns")]

    @property
    def read_by_row(self) -> list[Hashable]:
        """The factors whose value each row needs."""
        return self.formula.factors([self.time, *self.coded_as("numbers"), *self._may_be_labels])

    @property
    def factors(self) -> list[Hashable]:
        """Everything that is coded as numbers or levels: columns, and transformations of them."""
        return self.formula.factors([*self.numeric_columns, *self._may_be_labels])

    @property
    def effect_columns(self) -> list[Hashable]:
        """The user's columns on which a new curve's eta depends, given any curve_mean()."""
        columns = (c for part in self.eta_data if part.coding != "groups" for c in part.columns)
        return self.formula.row_sources([self.time, *columns])

    @property
    def mean_columns(self) -> list[Hashable]:
        """The user's columns that the shared mean reads, or the shares of any classes."""
        kinds = (kind for kind in TERMS if kind.coding != "groups")
        columns = [c for kind in kinds for c in kind.columns_of(self.terms[kind.argument])]
        columns += self.class_by * self.has_classes
        return self.formula.row_sources(
            [self.time, *columns, *[self.offset] * (self.offset is not None)]
        )

    @property
    def covariates(self) -> list[Hashable]:
        """Every column that a prediction needs."""
        labels = [*self.curve, *self.cluster, *self.coded_as("groups")]
        return self.formula.sources([*labels, *self.factors])

    @property
    def observed_columns(self) -> list[Hashable]:
        """Every column that a further observation needs."""
        return [*self.covariates, self.response, *[self.censored] * (self.censored is not None)]

    @property
    def columns(self) -> list[Hashable]:
        weights = [self.weights] * (self.weights is not None)
        return list(dict.fromkeys([*self.observed_columns, *weights]))

    def keywords(self) -> dict[str, Any]:
        keywords = {part.name: getattr(self, part.name) for part in fields(self)}
        keywords |= keywords.pop("terms")
        if self.formula.text is None:
            del keywords["formula"]
        return {key: list(v) if isinstance(v, tuple) else v for key, v in keywords.items()}


def _is_auto(setting: object) -> bool:
    return isinstance(setting, str) and setting == "auto"


def specify(link: str | None = None, **given: Any) -> Specification:
    """Check and normalise the keywords of `GGPFR`. This does not look at the table."""
    given["family"] = copy.copy(resolve_family(given["family"], link))
    if given["inputs"] is None:
        given["inputs"] = [given["time"]]
    for name in ("response", "time", "offset", "trials", "censored", "weights"):
        if given.get(name) is not None or name in ("response", "time"):
            given[name] = check_column(name, given[name])
    for name in ("curve", "inputs", "cluster", "random"):
        given[name] = check_columns(name, given.get(name))
    if not _is_auto(given.get("variance_by")):
        given["variance_by"] = check_columns("variance_by", given.get("variance_by"))
    has_curves_in_time = given["cluster"] and given["time"] in given["inputs"]
    if _is_auto(given.get("cluster_kernel")) and not has_curves_in_time:
        given["cluster_kernel"] = None
    given["terms"] = {
        kind.argument: kind.read_entries(given.pop(kind.argument, None)) for kind in TERMS
    } | {CLASS_BY: check_columns(CLASS_BY, given.pop(CLASS_BY, None))}
    if np.iterable(given.get("classes")) and not isinstance(given["classes"], str):
        raise ValueError(
            "classes takes one number. To compare several, use gg.select(model, classes=[1, 2, 3])."
        )
    if given.get("classes") is not None:
        given["classes"] = check_count("classes", given["classes"])
    if not isinstance(given["priors"], Mapping | None):
        raise ValueError("priors must be a dict from a parameter's name to a .dist() or a number.")
    given["priors"] = {
        name: np.array(prior) if isinstance(prior, list | np.ndarray) else prior
        for name, prior in (given["priors"] or {}).items()
    }
    spec = Specification(**given)
    _check(spec)
    _check_classes(spec)
    return spec


def _check_classes(spec: Specification) -> None:
    if spec.class_by and spec.classes is None:
        raise ValueError("class_by sets the shares of classes. Give their number, as classes=2.")
    if set(spec.curve) <= set(spec.class_by):
        raise ValueError(
            f"class_by takes covariates, but {spec.curve[-1]!r} is the curves' label. Leave it "
            "out, and read each curve's class from memberships()."
        )
    if spec.classes and CLASS in spec.formula.sources(spec.factors):
        raise ValueError(f"A covariate is called {CLASS!r}, as the unseen classes are. Rename it.")
    if not spec.has_classes:
        return
    if spec.cluster:
        raise NotImplementedError(
            "classes does not work with clusters. Give few clusters constant coefficients, with "
            "C(). For a random intercept and slope of each curve, leave them out of the formula, "
            "and use kernel=gg.kernels.Constant() + gg.kernels.Linear()."
        )
    if crossed := spec.coded_as("groups"):
        raise NotImplementedError(
            f"classes does not work with crossed effects, such as that of {crossed[0]!r}. Give "
            "that column constant coefficients, with C()."
        )


def _check(spec: Specification) -> None:
    check_choice("setting of missing", spec.missing, ("raise", "drop"))
    family = spec.family
    for kind in TERMS:
        if conflict := kind.conflict(spec.terms[kind.argument], spec.time, spec.cluster):
            raise ValueError(conflict)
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
        "The hazard family is of an event, among several responses. Use gg.fit(['y ~ 1', "
        "'event(time, status) ~ 1'], ..., family=['gaussian', 'hazard']).": (
            family.name == "hazard" and spec.trials is None
        ),
        f"The {family.name} family needs trials=, the column with the number of trials. "
        "For single trials use family='bernoulli'.": family.uses_trials and spec.trials is None,
        f"The {family.name} family has no trials. Use family='binomial', or leave trials out.": (
            spec.trials is not None and not family.uses_trials
        ),
        f"Column {spec.response!r} is the response, so it cannot also be a covariate.": (
            spec.response in spec.covariates
        ),
        f"The {family.name} family cannot be censored. Only the gaussian, t, gamma, wald and beta "
        "families can; for counts, family='ordinal' can have an open last category.": (
            spec.censored is not None and not family._can_be_censored
        ),
        f"Column {spec.censored!r} says which responses are censored, so it cannot also be the "
        "response or a covariate.": spec.censored in [*spec.covariates, spec.response],
        "Sampling weights need independent curves or clusters, which crossed effects tie together. "
        "Give that column constant coefficients with C(), or leave out the weights.": (
            spec.weights is not None and spec.coded_as("groups")
        ),
        **{
            f"{name} must be None or come from gg.kernels, such as gg.kernels.Matern32(), not "
            f"{kernel!r}. Wrap a pm.gp.cov function in FromPyMC.": not isinstance(
                kernel, Kernel | None
            )
            for name, kernel in (("kernel", spec.kernel), ("cluster_kernel", spec.cluster_kernel))
            if name == "kernel" or not _is_auto(kernel)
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
