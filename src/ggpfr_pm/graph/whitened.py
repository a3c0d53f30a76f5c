"""The model in the coordinates that NUTS samples. The posterior is exactly that of `build`.

The parameters are whitened by their Gaussian approximation. Each curve's latents are whitened,
at the current parameters, by their posterior under EP's sites. So the coordinates stay close to
independent standard normals whether the data say little about a curve or pin it down.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ggpfr_pm.blocks.joint_structure import JointStructure
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.graph.building import (
    constant,
    constrain,
    flat_tensors,
    observe,
    penalty_variances,
)
from ggpfr_pm.graph.classes import observe_classes
from ggpfr_pm.graph.correlations import correlated_effects, guided_effects
from ggpfr_pm.graph.guided import OfPart, guided, moved_sites
from ggpfr_pm.graph.marginal import marginal_likelihood
from ggpfr_pm.graph.terms import LatentTensors, end_to_end, gp_scale, times_vector
from ggpfr_pm.latents import conditional
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import DRAW
from ggpfr_pm.parallel.threads import quietly
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.sampling.peak import posterior_peak
from ggpfr_pm.sampling.whitening import REGRESSION_REACH, StandardCoordinates
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Tensor, Values
from ggpfr_pm.uncertainty.normal import Peak

WHITENED = "parameters_whitened"
# These give an effect's sd to 5%. An error there costs NUTS some speed, but no accuracy.
_EFFECT_DRAWS = 200


@dataclass(frozen=True)
class Whitening:
    """The Gaussian approximations that define the coordinates of NUTS.

    `peak` approximates the parameters' posterior, and `chunks` hold EP's sites at its centre.
    """

    space: Space
    peak: Peak
    chunks: list[WarmChunk]
    weights: list[Floats]
    """Of each chunk's sites: the probability of their class, or 1."""

    @functools.cached_property
    def coordinates(self) -> StandardCoordinates:
        return StandardCoordinates(self.space, self.peak)

    @property
    def centre(self) -> Values:
        return self.space.values(self.peak.centre)

    def points(self, z: Floats) -> Floats:
        """From rows of whitened parameters to points of the space."""
        return self.coordinates.points(z)[0] if len(self.space) else z

    @classmethod
    def find(cls, problem: Problem, space: Space) -> "Whitening":
        with problem.workload.workers() as workers:
            peak = posterior_peak(workers, space, problem.structure)
        centre = space.values(peak.centre)
        chunks = make_chunks(problem.structure, problem.rows)
        found = cls(space, peak, [], [])
        for state in (quietly(conditional.solve, chunk, centre, EP, DRAW) for chunk in chunks):
            found.chunks.append(WarmChunk(chunk := state.latent.chunk, state.concave_sites))
            found.weights.append(state.memberships.weighted(chunk, np.ones(len(chunk))))
        return found

    def of_part(self, structure: Structure, response: int, rows: slice) -> "OfPart":
        sites = (self.along_obs(name)[rows] for name in ("precision", "location"))
        return OfPart(structure.values_of(response, self.centre), Sites(*sites))

    def along_obs(self, name: str) -> Floats:
        """The sites' "precision" or "location", in the order of the fitted rows."""
        by_chunk = np.concatenate([getattr(warm.sites, name) for warm in self.chunks])
        position = np.concatenate([warm.chunk.position for warm in self.chunks])
        return np.bincount(position, by_chunk * np.concatenate(self.weights))

    def effects(self, n_clusters: int, variance: Floats) -> tuple[Floats, Floats]:
        """A Gaussian site for each cluster effect: location m / v, and precision 1 / v - 1 / prior.

        m and v are the effect's posterior mean and variance under EP. The precision is at least 0.
        """
        centre, rng = self.centre, np.random.default_rng(0)
        prior = np.maximum(variance, 1e-300)
        mean, variance = np.zeros((n_clusters, len(prior))), np.tile(prior, (n_clusters, 1))
        for warm in self.chunks:
            state = quietly(conditional.solve, warm.chunk, centre, EP, DRAW, warm.sites)
            draws = conditional.draw(state, EP, _EFFECT_DRAWS, rng)[1][:, : len(prior)]
            mean[warm.chunk.block_id], variance[warm.chunk.block_id] = draws.mean(2), draws.var(2)
        variance = np.maximum(variance, 1e-300)
        return mean / variance, np.maximum(1 / variance - 1 / prior, 0.0)


def _parameters(whitening: Whitening) -> tuple[Values, Tensor]:
    """`StandardCoordinates.points` for a flat tensor z, and the `Growth` there. The log prior is
    added as a potential."""
    space = whitening.space
    values = {p.name: constant(p) for p in space.parameters if p.fixed}
    if not len(space):
        return values, 1.0
    coordinates, z = whitening.coordinates, pm.Flat(WHITENED, shape=len(space))
    point = coordinates.centre + times_vector(coordinates.root, z)
    if coordinates.regression.any():
        leading = pt.clip(z[: coordinates.n_leading], -REGRESSION_REACH, REGRESSION_REACH)
        point = point + times_vector(coordinates.regression, leading)
    point = coordinates.variance_sum.undo(point, pt)
    growth = coordinates.growth(point, pt)[0]
    point = point * (1 + coordinates.is_plain * (growth - 1))
    # The default prior is normal. Its precision is set to 0 where another prior takes its place.
    precision, log_prior = space.prior_sd**-2.0, coordinates.is_plain.sum() * pt.log(growth)
    for p in space.free:
        entries = space.slices[p.name]
        value, log_jacobian = constrain(p, point[entries])
        values[p.name] = value
        if p.name in space.densities:
            density = pm.logp(space.densities[p.name].dist, value[1:] if p.ordered else value)
            precision[entries], log_prior = 0.0, log_prior + density.sum() + log_jacobian
    for form in coordinates.penalties:
        penalty, name = form.penalty, form.penalty.coefficients
        entries, variances = space.slices[name], penalty_variances(penalty, values)
        a, sd = form.expand(point[entries], variances, growth)
        flat = penalty.centre + times_vector(form.loadings, a)
        p = space.free[space.names.index(name)]
        flat = (
            p.decode(flat, flat_tensors(values), times_vector) if isinstance(p, Recoded) else flat
        )
        values[name] = flat.reshape(p.shape)
        density = pt.sum(pt.log(sd) - 0.5 * (a**2 / variances + pt.log(variances)))
        precision[entries], log_prior = 0.0, log_prior + density
    for p in (p for p in space.recoded if not space.penalty_of(p)):
        point = point[space.slices[p.name]].set(p.recode(flat_tensors(values), times_vector))
    pm.Potential("log_prior", log_prior - 0.5 * pt.sum(precision * (point - space.centre) ** 2))
    return values, growth


def _cluster_effects(
    problem: Problem, whitening: Whitening, values: Values, growth: Tensor
) -> Tensor:
    """The effects sd w (w sd location + z), for a flat z and w = (1 + precision sd²)^(-1/2)."""
    structure, count = problem.structure, len(problem.encoder.groups.clusters)
    location, precision = whitening.effects(count, structure.cluster_variance(whitening.centre))
    variance = structure.cluster_variance(values, pt)
    dims, sd = ("cluster", "cluster_term"), pt.sqrt(variance)
    z, precision = pm.Flat("cluster_whitened", dims=dims), precision * variance / growth**2
    if isinstance(structure, JointStructure):
        independent, log_width = guided_effects(
            structure, values, sd * location / growth, precision, z
        )
        standard = correlated_effects(structure, values, independent)
    else:
        width = (1 + precision) ** -0.5
        standard = independent = width * (width * sd * location / growth + z)
        log_width = pt.log(width).sum()
    pm.Potential("cluster_prior", log_width - 0.5 * pt.sum(independent**2))
    return pm.Deterministic("cluster_effect", standard * sd, dims=dims)


def _cluster_curves(
    part: Part[Problem], peak: OfPart, values: Values, rest: Tensor, growth: Tensor
) -> Tensor:
    """A point's site is the sum of its rows' sites, with each curve's GP taken as further noise.

    `rest` is the part of eta that is known so far.
    """
    if not (problem := part.problem).spec.cluster_kernel:
        return np.zeros(len(problem.rows))
    shared, kernel = LatentTensors(problem, of_clusters=True), problem.structure.kernel
    precision, centre = peak.sites.precision, peak.centre
    noise = kernel.diagonal(kernel.prepare(problem.rows.inputs), centre) if kernel.leaves else 0.0
    # Adding `noise` to a site's variance, 1 / precision, keeps this share of the site.
    kept = 1 / (1 + precision * noise)
    location = kept * (peak.sites.location - precision * rest / growth) / growth
    summed = pt.zeros(len(shared.order), dtype="float64")
    for place, weight in zip(shared.points.place, shared.points.weight, strict=True):
        summed = summed[place].inc(weight * location)
    at_points = pt.as_tensor(shared.points.sums(kept * precision)) / growth**2
    return shared.at_rows(guided(f"{part.prefix}cluster_tau", shared, values, summed, at_points))


def full_model(problem: Problem, whitening: Whitening) -> pm.Model:
    """The joint posterior of the parameters, the cluster effects and the GPs."""
    tensors, structure = LatentTensors(problem), problem.structure
    with pm.Model(coords=problem.coords, model=None) as model:
        (values, growth), effects = _parameters(whitening), None
        if structure.classes:
            observe_classes(tensors, values, whitening.of_part(structure, 0, slice(None)))
            return model
        if problem.spec.cluster:
            effects = _cluster_effects(problem, whitening, values, growth)
        eta = tensors.mean(values, effects)
        parts = [
            (part, whitening.of_part(structure, k, part.rows), structure.values_of(k, values))
            for k, part in enumerate(problem.parts)
        ]
        if problem.spec.cluster_kernel:
            curve = end_to_end([_cluster_curves(*x, eta[x[0].rows], growth) for x in parts])
            eta = eta + pm.Deterministic("cluster_curve", curve, dims="obs")
        if structure.kernel.leaves:
            by_part = zip(*(moved_sites(*x, growth) for x in parts), strict=True)
            (location, precision), scale = map(end_to_end, by_part), gp_scale(problem, values)
            scale = 1.0 if scale is None else scale
            sites = (location - precision * eta) * scale, precision * scale**2
            eta = eta + scale * guided("tau", tensors, values, *sites)
        observe(problem, eta, values)
    return model


def marginal_model(problem: Problem, whitening: Whitening, method: Method) -> pm.Model:
    """The parameters' posterior, with the latents integrated out by `method`."""
    with pm.Model(model=None) as model:
        values = _parameters(whitening)[0]
        pm.Potential("marginal", marginal_likelihood(problem, method, values, whitening.chunks))
    return model
