"""How the responses' latent curves go together, in each part of the kernel and in all."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd

from ggpfr_pm.families.base import normal_quadrature
from ggpfr_pm.kernels.bound import BoundKernel
from ggpfr_pm.kernels.correlation import correlation_matrix
from ggpfr_pm.plots import correlations as correlation_plots
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import check_probability
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.linear import LinearUncertainty

# Fisher's z of a correlation of 1 must stay finite.
_LARGEST = 1 - 1e-12


def _sizes(kernel: BoundKernel) -> Floats:
    """Of each of its terms at unit variances, over the table's rows."""
    of_leaves = [leaf.kernel._typical_size(leaf.inputs) for leaf in kernel.leaves]
    return np.array([math.prod(of_leaves[i] for i in term) for term in kernel.terms])


def _cluster_variance(problem: JointProblem, values: Values) -> tuple[Floats, Floats]:
    """For each response: that of its clusters' intercepts, and that of all that clusters add."""
    found = []
    for k, part in enumerate(problem.parts):
        own, alone = problem.structure.values_of(k, values), part.problem
        slopes, kernel = alone.summary.moments["random"], alone.structure.cluster_kernel
        squares = (
            np.ones(len(slopes.sd)) if alone.spec.standardize else slopes.mean**2 + slopes.sd**2
        )
        terms = [math.prod(own[kernel.leaves[i].variance] for i in term) for term in kernel.terms]
        effects = own["cluster_variance"]
        found.append(
            (effects[0], effects @ np.append(1.0, squares) + np.dot(terms, _sizes(kernel)))
        )
    intercepts, totals = np.transpose(found)
    return intercepts, totals


def _matrices(problem: JointProblem, values: Values) -> Floats:
    """That of each part, and then the total."""
    structure, size = problem.structure, problem.structure.n_gps
    found = correlation_matrix(np.array([values[p.name] for p in problem.correlations]), size)
    sds = (
        np.reshape(structure.term_sds(values), (-1, size))
        * np.sqrt(_sizes(structure.kernel))[:, None]
    )
    variance = np.sum(sds**2, axis=0)
    if structure.cluster_correlation:
        intercepts, of_clusters = _cluster_variance(problem, values)
        sds, variance = np.vstack([sds, np.sqrt(intercepts)]), variance + of_clusters
    covariance = np.einsum("pk,pkl,pl->kl", sds, found, sds)
    return np.array([*found, covariance / np.sqrt(np.outer(variance, variance) + 1e-300)])


def fisher_z(result: Inference) -> tuple[pd.DataFrame, Uncertainty, Floats]:
    """The pair and the part of each correlation, and the quantity of their Fisher's z."""
    problem = result._problem.whole
    assert isinstance(problem, JointProblem)
    if not problem.correlations:
        raise ValueError(
            "This model has one response besides its event. Use associations()."
            if problem.grid
            else "This model has no kernel and no clusters, so its responses are independent."
        )
    labels, uncertainty = [part.label for part in problem.parts], result._uncertainty
    names = [
        *problem.structure.kernel.term_names,
        *["cluster"] * bool(problem.spec.cluster),
        "total",
    ]
    # White noise has no correlation, and is held at none.
    parts = [i for i, p in enumerate(problem.correlations) if not p.fixed] + [len(names) - 1]
    pairs = itertools.combinations(problem.structure.focus or range(problem.structure.n_gps), 2)
    cells = [(part, *pair) for pair in pairs for part in parts]
    table = pd.DataFrame(
        [(labels[k], labels[m], names[i]) for i, k, m in cells], columns=["first", "second", "part"]
    )
    places = tuple(np.transpose(cells))
    found = uncertainty.of(lambda values: _matrices(problem, values)[places])
    return table, uncertainty, np.arctanh(np.clip(found, -_LARGEST, _LARGEST))


def correlations(self: Inference, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """The correlation of each pair of responses' latent curves, within a subject at one time.

    They are of eta about its mean, so they leave out the families' noise and the covariates.

    Returns
    -------
    pandas.DataFrame
        `first`, `second`, `part`, `mean`, `lower` and `upper`. There is a part for each term of the
        kernel: by default ``"constant"`` for the levels, ``"matern32"`` for the slow drifts and
        ``"matern12"`` for the fast swings. ``"cluster"`` is of any clusters' intercepts, and
        ``"total"`` of everything together, in a typical row.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> formulas, families = ["bili ~ 1", "albumin ~ 1"], ["gamma", "gaussian"]
    >>> joint = gg.fit(formulas, pbc, time="day", curve="id", family=families)
    >>> joint.correlations()[["part", "mean"]].tail(1).round(1)
        part  mean
    3  total  -0.5
    """
    table, uncertainty, z = fisher_z(self)
    lower, upper = np.tanh(uncertainty.interval(z, check_probability("ci_prob", ci_prob)))
    if isinstance(uncertainty, LinearUncertainty):
        # Where z is poorly known, the posterior's mean lies nearer to zero than its peak.
        (centre, sd), (nodes, weights) = uncertainty.moments(z), normal_quadrature()
        mean = weights @ np.tanh(centre + self._has_prior * sd * nodes[:, None])
    else:
        mean = np.tanh(z).mean(axis=0)
    return table.assign(mean=mean, lower=lower, upper=upper)


def plot_correlations(self: Inference, *, ci_prob: float = 0.95, ax: Axes = None) -> Axes:
    """The table of `correlations`: a row for each pair, and a colour for each part."""
    return correlation_plots.plot_correlations(correlations(self, ci_prob=ci_prob), ci_prob, ax)


def printed(result: Inference) -> pd.DataFrame | None:
    """For the repr, whose notes show the warnings."""
    if not (result._problem.spec.kernel or result._problem.spec.cluster):
        return None
    with warnings.catch_warnings(action="ignore"):
        table = correlations(result).set_index(["first", "second", "part"])
    return table.rename(columns={"mean": "correlation"})
