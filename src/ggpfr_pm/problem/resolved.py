"""The resolved model: all that the defaults chose from the table, as a frozen value.

`resolve.py` makes it, and a file saves it whole. Nothing in this module looks at the table.
"""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from ggpfr_pm.blocks.cluster_points import ClusterKnots
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.coded_table import Units
from ggpfr_pm.families.base import Family, ResponseSummary
from ggpfr_pm.kernels import Matern32, PrincipalComponents
from ggpfr_pm.kernels.base import InputSummary, Kernel
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.kernels.components import Shapes
from ggpfr_pm.kernels.of_clusters import GrowingMatern32
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.records import Record
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.classes import Classes


@dataclass(frozen=True)
class Choice(Record):
    """A row of `GGPFR.choices`."""

    name: str
    value: Any
    reason: str


@dataclass(frozen=True, eq=False)
class Response(Record):
    """One response: its family, the scale of its priors, and the terms of its mean."""

    family: Family
    scale: float
    """The typical size of a change in eta, which scales the priors of the effects."""
    rough_mean: float
    """The mean of a rough eta, less any offset."""
    summary: ResponseSummary
    """What the family was told. Its `scale` is that of the variances' priors."""
    has_common_scale: bool
    terms: tuple[Term, ...]
    parameters: list[Parameter]
    """The family's parameters."""
    noise_factors: Mapping[str, RowFactor]


@dataclass(frozen=True, eq=False)
class Covariance(Record):
    """The kernel of the curves or of the clusters, with what it took from the table."""

    kernel: Kernel | None
    """The argument of `GGPFR`; None for an automatic cluster curve, which has `knots` instead."""
    prefix: str
    time: Hashable
    inputs: InputSummary
    shapes: Mapping[int, Shapes]
    """The shapes of `PrincipalComponents`, by the number of components."""
    knots: Floats | None = None
    grows: bool = False
    """Whether the automatic cluster curve's size may grow with the time."""

    def _with_shapes(self, part: Kernel) -> Kernel:
        if isinstance(part, PrincipalComponents):
            return part._with_shapes(self.time, self.shapes[part.n])
        return part

    @functools.cached_property
    def bound(self) -> BoundKernel:
        kernel = self.kernel if self.knots is None else Matern32([self.time])
        if self.knots is not None and self.grows:
            kernel = GrowingMatern32(self.time, self.knots[0], self.knots[-1])
        return BoundKernel(kernel, self.inputs, self.prefix, self._with_shapes)


@dataclass(frozen=True)
class UserPriors(Record):
    """Where the entries of `priors=` apply."""

    of_effects: Mapping[str, str]
    """For each row of `terms()` whose prior or value the user gave, its key in `priors`."""
    of_parameters: tuple[str, ...]
    """The keys that replace the prior of a whole parameter."""


@dataclass(frozen=True, eq=False)
class Resolved(Record):
    """With the user's code and `priors`, this fixes every number of the model."""

    recommended: bool
    """Whether the model came from `gg.fit` or `from_formula`."""
    population: str
    """What an average rests on by default: the table's "curves", or the "model"."""
    units: Units
    basis: BSpline | PSpline
    is_penalised: bool
    """Whether the curves over time are penalised, and the effects have the recommended priors."""
    response: Response
    of_curves: Covariance
    of_clusters: Covariance
    latent_parameters: list[Parameter]
    """The parameters of both kernels, and the variances of the clusters' effects."""
    ranges: Mapping[str, Values]
    """The bounds that belong to a parameter's default prior, and go if the user replaces it."""
    variance_by: list[Hashable]
    """The columns that the variances do change with."""
    gp_factor: RowFactor | None
    user_priors: UserPriors
    choices: tuple[Choice, ...]
    classes: Classes | None = None

    @property
    def parameters(self) -> list[Parameter]:
        """All the parameters, in order: the coefficients first, and their variances last."""
        terms, factors = self.response.terms, self.structure.row_factors
        return [
            *(term.coefficients for term in terms),
            *self.latent_parameters,
            *self.response.parameters,
            *(factor.coefficients for factor in factors),
            *([self.classes.logits] if self.classes else []),
            *(term.penalty.variance for term in terms if term.penalty),
        ]

    @functools.cached_property
    def structure(self) -> Structure:
        response, shared, knots = self.response, self.of_clusters.bound, self.of_clusters.knots
        return Structure(
            response.family,
            tuple(p.name for p in response.parameters),
            self.of_curves.bound,
            response.terms,
            response.scale,
            shared,
            response.noise_factors,
            self.gp_factor,
            None if knots is None else ClusterKnots(shared.leaves[0].columns[0], knots),
            response.has_common_scale,
            classes=self.classes,
        )
