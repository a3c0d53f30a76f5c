"""Starts for a search with classes, from a cheap stand-in for the likelihood.

About the fit of one class, a curve's log Z is nearly quadratic in a shift d of the mean curve:
s'd - d'I d / 2, for its score s and information I. The EM algorithm fits a mixture of those in
milliseconds, from many random seeds. One class's variances have absorbed the classes' differences,
so that is done under smaller variances too.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.latents import ep, laplace
from ggpfr_pm.latents.information import information_by_block
from ggpfr_pm.latents.model import SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.classes import Classes

# What multiplies the kernel's variances.
_VARIANCE_FACTORS = 0.3, 1.0, 0.05
_SEEDS_A_CLASS, _EM_STEPS = 5, 30
# A start's classes differ in at most this many smooth shapes, and rest on about this many curves.
_MOST_SHAPES, _MOST_CURVES = 8, 2000
# Two starts are one if less than this share of the curves would change class between them.
_SAME_SHARE = 0.05


@dataclass
class Start:
    point: Floats
    memberships: Floats
    n_seeds: int = 1
    """The seeds from which EM came to it."""

    def is_like(self, other: "Start") -> bool:
        gaps = np.abs(self.memberships[:, None] - other.memberships).mean(axis=2) / 2
        return bool(gaps[linear_sum_assignment(gaps)].sum() < _SAME_SHARE)


def _quadratics(warm: WarmChunk, values: Values, shapes: Floats, stride: int) -> list[Floats]:
    """Each curve's number, s and I. Without a GP, sites at the mean could be far from the data."""
    structure, size = warm.chunk.structure, len(warm.chunk) // warm.chunk.n_classes
    latent = LatentModel(
        chunk := Chunk(structure, warm.chunk.rows, np.arange(size)), values, SEARCH
    )
    if warm.sites is None or not structure.kernel.leaves:
        sites = laplace.sites_at(latent, latent.likelihood.initial_eta())
    else:
        sites = Sites(np.maximum(warm.sites.precision[:size], 0.0), warm.sites.location[:size])
    state, design = ep.under_sites(latent, sites), (structure.spline(chunk.rows.time) @ shapes).T
    scores = chunk.block_sums(design * chunk.weighted(state.score), axis=1).T
    return [x[::stride] for x in (chunk.curve_id, scores, information_by_block(state, design))]


def _em(
    scores: Floats, information: Floats, prior: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """For each seed, the best first: the classes' shifts, their log shares and the memberships."""
    n_curves, size = scores.shape
    own = np.linalg.solve(information + information.mean(axis=0) / 4 + prior, scores[..., None])
    seeds = [rng.choice(n_curves, count, replace=False) for _ in range(_SEEDS_A_CLASS * count)]
    shifts, flat = own[np.array(seeds), :, 0], information.reshape(n_curves, -1)
    log_shares = np.zeros((len(seeds), count, 1))
    for _ in range(_EM_STEPS):
        squares = (shifts[..., None] * shifts[..., None, :]).reshape(*shifts.shape[:2], -1)
        joint = log_shares + shifts @ scores.T - squares @ flat.T / 2
        memberships = np.exp(joint - joint.max(axis=1, keepdims=True))
        memberships /= memberships.sum(axis=1, keepdims=True)
        precision = (memberships @ flat).reshape(*shifts.shape, size) + prior
        shifts = np.linalg.solve(precision, (memberships @ scores)[..., None])[..., 0]
        log_shares = np.log((memberships.sum(axis=2, keepdims=True) + 1) / (n_curves + count))
    order = np.argsort(-logsumexp(joint, axis=1).sum(axis=1), kind="stable")
    return shifts[order], log_shares[order], memberships[order]


def _under(
    objective: Objective, classes: Classes, point: Floats, stride: int, rng: np.random.Generator
) -> Iterator[Start]:
    """Under the variances of this point, whose first class holds every curve."""
    space, values = objective.space, objective.space.values(point)
    size, end = values["beta"].shape[1], space.slices["beta"].stop
    shapes = np.cos(np.pi * np.outer(np.arange(size) + 0.5, range(min(size, _MOST_SHAPES))) / size)
    prior = space.coefficient_precision(point, with_prior=True)[end - size : end, end - size : end]
    parts = objective.workers.run(_quadratics, values, shapes, stride)
    curves, scores, information = map(np.concatenate, zip(*parts, strict=True))
    # The seeds then depend on the curves' data, and not on their labels or their chunks.
    order = np.lexsort((curves, np.round(scores[:, 0] / (scores[:, 0].std() + 1e-300), 4)))
    found = _em(scores[order], information[order], shapes.T @ prior @ shapes, classes.count, rng)
    for shifts, log_shares, memberships in zip(*found, strict=True):
        logits = np.zeros(classes.all_logits(values).shape)
        logits[:, :1] = log_shares
        moved = classes.with_classes(values, values["beta"][0] + shifts @ shapes.T, logits)
        yield Start(space.point(moved), memberships[:, np.argsort(order)])


def distinct_starts(
    objective: Objective, classes: Classes, of_one_class: Floats, n_curves: int
) -> list[Start]:
    """The most promising first. The workers' warm starts are those of the fit of one class."""
    is_variance = objective.space.where(lambda p: p.role == "variance")
    rng, stride = np.random.default_rng(0), -(-n_curves // _MOST_CURVES)
    by_factor: list[list[Start]] = []
    for factor in _VARIANCE_FACTORS:
        point, kept = of_one_class + np.log(factor) * is_variance, list[Start]()
        point[objective.space.where(lambda p: p.role == "loading")] *= np.sqrt(factor)
        for start in _under(objective, classes, point, stride, rng):
            if same := next(
                (x for x in itertools.chain(kept, *by_factor) if start.is_like(x)), None
            ):
                same.n_seeds += 1
            else:
                kept.append(start)
        by_factor.append(kept)
    return [x for rank in itertools.zip_longest(*by_factor) for x in rank if x is not None]
