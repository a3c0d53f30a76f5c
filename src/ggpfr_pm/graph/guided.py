"""A GP in coordinates that Gaussian sites whiten. The sites change the sampler's speed alone."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ggpfr_pm.graph.terms import LatentTensors, family_keywords
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.problem.part import Part
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Tensor, Values


@dataclass(frozen=True)
class OfPart:
    """One response's parameters at the peak, and its sites there."""

    centre: Values
    sites: Sites


def moved_sites(
    part: Part[Problem], peak: OfPart, values: Values, growth: Tensor
) -> tuple[Tensor, Tensor]:
    """The location and precision of each row's site, carried from the peak to these values.

    A site speaks of eta / growth, and the part of its variance that is noise follows the noise.
    """
    problem, precision, location = part.problem, peak.sites.precision, peak.sites.location
    structure, rows = problem.structure, problem.rows
    widening = pt.ones(len(rows), dtype="float64")
    if structure.family._noise:
        name, power = structure.family._noise
        centre = peak.centre
        doubled = {**centre, name: centre[name] * 2 ** (power / 2)}
        at_peak, noisier = (Likelihood.at(structure, rows, given) for given in (centre, doubled))
        eta = at_peak.initial_eta()
        # Of a count's variance, a part remains without any overdispersion.
        share = np.clip(noisier.noise_in_eta(eta) / at_peak.noise_in_eta(eta) - 1, 0.0, 1.0)
        ratio = family_keywords(problem, values)[name] / at_peak.keywords(1)[name]
        widening = widening * (1 + np.nan_to_num(share) * (ratio ** (2 / power) - 1))
    return location / (widening * growth), precision / (widening * growth**2)


def noise_size(tensors: LatentTensors) -> int:
    return len(tensors.order) * (1 if tensors.markov is None else 2)


def guided(
    name: str, tensors: LatentTensors, values: Values, location: Tensor, precision: Tensor
) -> Tensor:
    """A GP's values, whitened by their posterior under these sites."""
    noise = pm.Normal(f"{name}_whitened", shape=noise_size(tensors))
    tau, correction = tensors.guide(values, noise, location, precision)
    pm.Potential(f"{name}_prior", correction)
    return tau
