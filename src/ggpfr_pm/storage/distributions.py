"""Write a PyMC prior as JSON (a distribution's name and constant arguments), and read it back."""

from typing import Any

import numpy as np

from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.parameters.priors import is_distribution
from ggpfr_pm.storage.labels import Json


def _classes() -> dict[str, Any]:
    import pymc as pm

    found = {name: getattr(pm.distributions, name) for name in pm.distributions.__all__}
    return {k: cls for k, cls in found.items() if isinstance(getattr(cls, "rv_type", None), type)}


def _describe(op: Any, arguments: Any) -> Json:
    names = [name for name, cls in _classes().items() if type(op) is cls.rv_type]
    return {"distribution": names[0], "arguments": [*map(_write, arguments)]}


def _write(variable: Any) -> Json:
    from pytensor.tensor.random.type import RandomType

    op: Any = getattr(variable.owner, "op", None)
    if not hasattr(op, "ndim_supp"):
        return np.asarray(variable.eval(mode=python_mode()), dtype=float).tolist()
    inputs = variable.owner.inputs
    if hasattr(op, "base_rv_op"):
        node = op.base_rv_op.make_node(*inputs[:-2])
        return _describe(op, [node.outputs[-1], *inputs[-2:]])
    if "Mixture" in type(op).__name__:
        return _describe(op, [x for x in inputs if not isinstance(x.type, RandomType)])
    return _describe(op, op.dist_params(variable.owner))


def read_prior(saved: Json) -> Any:
    if not isinstance(saved, dict):
        return np.array(saved, dtype=float)
    import pymc as pm
    import pytensor.tensor as pt

    name, arguments = saved["distribution"], [*map(read_prior, saved["arguments"])]
    cls = _classes()[name]
    if name == "Truncated":
        return cls.dist(arguments[0], *(x if np.isfinite(x).any() else None for x in arguments[1:]))
    # These are the Op's arguments, which the class's `dist` would convert a second time.
    return pm.Distribution.dist.__func__(cls, [*map(pt.as_tensor, arguments)])


def same_prior(first: Json, second: Json) -> bool:
    """Whether two priors in JSON agree, allowing for PyMC 5's single-precision constants."""
    if isinstance(first, dict) and isinstance(second, dict):
        pairs = first["arguments"], second["arguments"]
        alike = first["distribution"] == second["distribution"] and len({*map(len, pairs)}) == 1
        return alike and all(map(same_prior, *pairs))
    try:
        return np.allclose(first, second, rtol=1e-6, atol=0)
    except (TypeError, ValueError):
        return False


def write_prior(prior: Any) -> Json:
    """A prior as JSON, or None if it would not be read back with the same density."""
    if not is_distribution(prior):
        return np.asarray(prior, dtype=float).tolist()
    import pymc as pm

    try:
        saved, shape = _write(prior), prior.shape.eval(mode=python_mode())
        points = np.multiply.outer([-7.0, -0.3, 1e-3, 0.3, 1.1, 7.0, 300.0], np.ones(shape))
        with np.errstate(all="ignore"):
            given, restored = [
                pm.logp(d, points).eval(mode=python_mode()) for d in (prior, read_prior(saved))
            ]
        return saved if np.allclose(given, restored, rtol=1e-6, equal_nan=True) else None
    except Exception:
        # PyMC's distributions are built in too many ways to list how this can fail.
        return None
