"""The observed variable of a censored response. `families/censoring.py` has the same in NumPy.

`pm.Censored` takes the distribution function in every row, and an upper tail as one minus that,
which is zero from 10⁻¹⁶ on. So it only makes the draws here.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ggpfr_pm.families.base import Family
from ggpfr_pm.families.censoring import LEAST_LOG_TAIL
from ggpfr_pm.support.arrays import Floats, Tensor
from ggpfr_pm.support.rows import Rows

_STEP = 1e-3
# From x on the link's scale to the response and the log of its slope; and back to x.
_SCALES: dict[str, Any] = {
    "identity": (lambda x: (x, 0.0), lambda y: y),
    "log": (lambda x: (pt.exp(x), x), pt.log),
    "logit": (lambda x: (pt.sigmoid(x), -pt.softplus(x) - pt.softplus(-x)), pm.math.logit),
}


def _log_tail(family: Family, y: Tensor, eta: Tensor, side: int, params: dict[str, Any]) -> Tensor:
    """Where a tail would underflow, the density falls about exponentially, and is integrated."""
    (forward, back), distribution = _SCALES[family.link], family._distribution(eta, **params)
    limit, step = back(y), side * _STEP * params.get("sigma", 1.0)

    def log_density(moves: Tensor) -> Tensor:
        at, log_slope = forward(limit + moves)
        return pm.logp(distribution, at) + log_slope

    near = log_density(np.array([[0.0], [1.0]]) * step)
    fall, is_far = near[0] - near[1], near[0] + pt.log(pt.abs(step / _STEP)) < LEAST_LOG_TAIL
    unit = step / pt.switch(is_far & (fall > 0), fall, 1.0)
    nodes, weights = (x[:, None] for x in np.polynomial.laguerre.laggauss(4))
    terms = log_density(nodes * unit) + nodes + np.log(weights)
    # PyTensor 2 keeps `logsumexp` from underflowing only when it optimises the graph.
    top = pt.floor(terms.max(axis=0))
    far = pt.switch(fall > 0, top + pt.log(pt.exp(terms - top).sum(axis=0) * pt.abs(unit)), 0.0)
    # The branch that is not taken must have a finite gradient too.
    exact = family._tensor_log_tail(y, pt.switch(is_far, limit, eta), side, **params)
    return pt.switch(is_far, far, exact)


def censored_node(
    family: Family,
    name: str,
    eta: Tensor,
    y: Floats,
    sides: Floats,
    dims: str = "obs",
    **params: Any,
) -> Tensor:
    """Add the observed variable to the current PyMC model, each row censored at its limit."""
    lower, upper = np.where(sides < 0, y, -np.inf), np.where(sides > 0, y, np.inf)
    bounds = [x if np.isfinite(x).any() else None for x in (lower, upper)]

    def draw(eta: Tensor, *values: Tensor) -> Tensor:
        given = dict(zip(params, values[:-1], strict=True))
        return pm.Censored.dist(family._distribution(eta, **given), *bounds)

    def log_density(value: Tensor, eta: Tensor, *values: Tensor) -> Tensor:
        found = pt.zeros_like(eta)
        for side in np.unique(sides).astype(int).tolist():
            rows = np.flatnonzero(sides == side)
            pairs = zip(params, values, strict=True)
            given = {key: x if all(x.broadcastable) else x[rows] for key, x in pairs}
            if side:
                part = _log_tail(family, value[rows], eta[rows], side, given)
            else:
                part = pm.logp(family._distribution(eta[rows], **given), value[rows])
            found = found[rows].set(part)
        return found

    settings = {"dist": draw, "logp": log_density, "class_name": "Censored"}
    return pm.CustomDist(name, eta, *params.values(), **settings, observed=y, dims=dims)


def response_node(
    family: Family, name: str, eta: Tensor, rows: Rows, dims: str, params: dict[str, Any]
) -> Tensor:
    """The same, or the family's plain variable if no row is censored."""
    if rows.is_censored:
        return censored_node(family, name, eta, rows.y, rows.censored, dims, **params)
    return family.node(name, eta, rows.y, dims, **params)
