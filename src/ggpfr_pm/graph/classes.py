"""The likelihood of curves with unseen classes, which are summed out.

Given its GP, a curve that is well measured fits only one class. A sampler that held the GP's
values, or the class, would then never move a curve to another class. So each class turns the same
standard normals into the GP that suits it: its posterior mean under Gaussian sites, plus a common
fluctuation. A correction keeps the density exact, whatever the sites are.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ggpfr_pm.graph.censoring import response_node
from ggpfr_pm.graph.guided import OfPart, guided, moved_sites, noise_size
from ggpfr_pm.graph.terms import LatentTensors, family_keywords, gp_scale, times_vector
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.draws.class_draws import ETA_BY_CLASS, PROBABILITIES, curve_of_rows
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Tensor, Values
from ggpfr_pm.terms.classes import LOGITS


def sites_of_responses(problem: Problem) -> OfPart:
    """Those that each response suggests by itself, which need no fit."""
    values = problem.prior_space.values(problem.prior_space.centre)
    likelihood = Likelihood.at(problem.structure, problem.rows, values)
    score, curvature, _ = likelihood.derivatives(eta := likelihood.initial_eta())
    precision = np.maximum(curvature, 0.0)
    return OfPart(values, Sites(precision, score + precision * eta))


def _log_sum(terms: Tensor) -> Tensor:
    """Along the first axis. PyTensor's own is stable only once the graph is optimised."""
    top = disconnected_grad(terms.max(axis=0))
    return top + pt.log(pt.exp(terms - top).sum(axis=0))


def _log_likelihood(problem: Problem, eta: Tensor, values: Values) -> Tensor:
    rows, family = problem.rows, problem.structure.family
    with pm.Model(coords={"obs": np.arange(len(rows))}, model=None) as apart:
        response_node(family, "y", eta, rows, "obs", family_keywords(problem, values))
    return pm.logp(apart["y"], apart.rvs_to_values[apart["y"]], warn_rvs=False)


def _with_gps(
    tensors: LatentTensors, means: list[Tensor], values: Values, peak: OfPart
) -> tuple[list[Tensor], list[Tensor]]:
    """Each class's eta, and what corrects its density in each row."""
    problem, zeros = tensors.problem, pt.zeros(len(tensors.order), "float64")
    location, precision = moved_sites(problem.parts[0], peak, values, 1.0)
    scale = 1.0 if (factor := gp_scale(problem, values)) is None else factor
    of_gp, no_noise = precision * scale**2, pt.zeros(noise_size(tensors), "float64")
    fluctuation, etas, corrections = guided("tau", tensors, values, zeros, of_gp), [], []
    for mean in means:
        pull = (location - precision * mean) * scale
        centre = tensors.guide(values, no_noise, pull, of_gp)[0]
        etas.append(mean + scale * (centre + fluctuation))
        corrections.append((of_gp * centre - pull) * (centre / 2 + fluctuation))
    return etas, corrections


def observe_classes(tensors: LatentTensors, values: Values, peak: OfPart) -> None:
    """Add the GPs and the likelihood to the current model."""
    problem, structure, rows = tensors.problem, tensors.problem.structure, tensors.problem.rows
    classes, curve = structure.classes, curve_of_rows(problem)
    assert classes is not None
    first, basis = tensors.mean(values, None), structure.spline(rows.time)
    differences = (values["beta"][k - classes.count] for k in range(1, classes.count))
    etas = [first, *(first + times_vector(basis, x) for x in differences)]
    corrections: list[Tensor] = [0.0] * classes.count
    if structure.kernel.leaves:
        etas, corrections = _with_gps(tensors, etas, values, peak)
    etas = [pt.specify_shape(eta, len(rows)) for eta in etas]
    design = classes.design(rows.take(np.unique(curve, return_index=True)[1])).T
    zeros = pt.zeros(len(design), "float64")
    logits = [zeros, *(times_vector(design, values[LOGITS][k]) for k in range(classes.count - 1))]
    by_row = (
        _log_likelihood(problem, eta, values) + x for eta, x in zip(etas, corrections, strict=True)
    )
    joint = pt.stack([logit[curve].inc(x) for logit, x in zip(logits, by_row, strict=True)])
    total, model = _log_sum(joint), pm.modelcontext(None)
    model.add_coord("each_class", range(classes.count))
    pm.Potential(problem.names.observed, pt.sum(total - _log_sum(pt.stack(logits))))
    pm.Deterministic(PROBABILITIES, pt.exp(joint - total), dims=("each_class", "curve"))
    pm.Deterministic(ETA_BY_CLASS, pt.stack(etas), dims=("each_class", "obs"))
