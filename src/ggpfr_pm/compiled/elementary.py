"""exp and its kin, of arrays. Without AVX-512, NumPy computes these one number at a time."""

import numpy as np

from ggpfr_pm.compiled.jit import routine
from ggpfr_pm.compiled.simd import (
    RUN,
    WIDTH,
    at,
    at_least,
    exp_run,
    load,
    load_some,
    log1p_run,
    splat,
    store,
)
from ggpfr_pm.support.arrays import Floats

_STRETCH = 32 * RUN


@routine
def _apply(x: Floats, soft: bool, padded: Floats) -> None:
    n, source, out, zero = len(x), at(x, 0), at(padded, 0), splat(0.0)
    for first in range(0, len(padded), _STRETCH):
        last = min(first + _STRETCH, len(padded))
        for i in range(first, last, WIDTH):
            entry = load_some(source, i, n)
            store(out, i, zero - at_least(entry, zero - entry) if soft else entry)
        for i in range(first, last, RUN):
            exp_run(out, i)
        if soft:
            for i in range(first, last, RUN):
                log1p_run(out, i)
            for i in range(first, last, WIDTH):
                store(out, i, load(out, i) + at_least(load_some(source, i, n), zero))


@routine
def _less_tangent(x: Floats, exponential: Floats) -> None:
    for i in range(len(x)):
        entry = x[i]
        series = 1 / 2 + entry * (1 / 6 + entry * (1 / 24 + entry * (1 / 120 + entry * (1 / 720))))
        exponential[i] = entry * entry * series if abs(entry) < 0.01 else exponential[i] - 1 - entry


def _elementwise(x: Floats | float, soft: bool) -> Floats:
    x = np.asarray(x, dtype=float, order="C")
    padded = np.empty(x.size + -x.size % RUN)
    _apply((x if x.flags.writeable else x.copy()).reshape(-1), soft, padded)
    return padded[: x.size].reshape(x.shape)


def exp(x: Floats | float) -> Floats:
    return _elementwise(x, soft=False)


def exp_excess(x: Floats) -> Floats:
    """exp(x) - 1 - x, to 11 digits however small it is."""
    found = exp(x)
    _less_tangent(np.require(x, float, ["C", "W"]).reshape(-1), found.reshape(-1))
    return found


def softplus(x: Floats | float) -> Floats:
    """log(1 + exp(x))."""
    return _elementwise(x, soft=True)
