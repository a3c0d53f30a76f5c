"""A user's PyMC distribution as a prior: its density, its draws, and where it lies."""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ggpfr_pm.support.arrays import Floats, Tensor
from ggpfr_pm.support.compat import double_precision

_CANDIDATES = 10_000
_MAGNITUDES = np.logspace(-20, 20, 81)
_BISECTIONS = 60
# A log density below this is about to underflow.
_UNDERFLOW = -690.0


def python_mode() -> Any:
    """Small graphs are evaluated without waiting for a compiler."""
    from pytensor.compile.mode import Mode

    return Mode(linker="py", optimizer="fast_compile")


def sized(dist: Tensor, shape: tuple[int, ...]) -> Any:
    """A fresh copy of a distribution, broadcast to a shape."""
    from pymc.distributions.shape_utils import change_dist_size

    return change_dist_size(dist, shape[: len(shape) - dist.owner.op.ndim_supp])


def default_transform(dist: Tensor) -> Any:
    """The map from the real line that PyMC would sample this distribution through, or None."""
    import pymc as pm

    model, shape = pm.Model(model=None), tuple(dist.shape.eval(mode=python_mode()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No safe default transform")
        return model.rvs_to_transforms[model.register_rv(sized(dist, shape), "prior")]


def normal_arguments(dist: Tensor) -> tuple[Floats, Floats] | None:
    """The mean and sd of a `pm.Normal.dist` with valid constant arguments; otherwise None."""
    import pymc as pm
    from pymc.pytensorf import rvs_in_graph

    if type(dist.owner.op) is not pm.Normal.rv_type:
        return None
    arguments = dist.owner.op.dist_params(dist.owner)
    if rvs_in_graph(arguments):
        return None
    mean, sd = (np.asarray(x.eval(mode=python_mode()), dtype=float) for x in arguments)
    return (mean, sd) if np.isfinite(mean + sd).all() and (sd > 0).all() else None


def joined(parts: Sequence[Any]) -> Tensor:
    """One distribution of independent elements, from scalar ones and pairs of a mean and an sd."""
    import pymc as pm
    import pytensor.tensor as pt

    with double_precision():
        dists = [pm.Normal.dist(*map(np.float64, x)) if isinstance(x, tuple) else x for x in parts]

        def logp(value: Tensor) -> Tensor:
            return pt.stack([pm.logp(dist, value[..., i]) for i, dist in enumerate(dists)], axis=-1)

        def draws(size: Tensor) -> Tensor:
            return pt.stack([sized(dist, ()).astype("float64") for dist in dists])

        dist = pm.CustomDist.dist(dist=draws, logp=logp, size=len(dists), class_name="ByTerm")
        dist.tag.ends = np.transpose([transform_ends(part) for part in dists])
    return dist


@dataclass(frozen=True)
class Density:
    """A PyMC distribution of the parameter's shape, less an ordered parameter's leading 0."""

    dist: Tensor
    shape: tuple[int, ...]
    skip: int
    identical: bool = False
    """Whether the elements are independent draws of one distribution."""

    @functools.cached_property
    def _functions(self) -> tuple[Any, Any]:
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt

        with double_precision():
            flat = pt.vector()
            terms = pm.logp(self.dist, flat[self.skip :].reshape(self.shape))
            gradient = pt.grad(terms.sum(), flat, disconnected_inputs="ignore")
            function = functools.partial(pytensor.function, [flat], mode=python_mode())
            return function(terms), function([terms.sum(), gradient])

    def __call__(self, flat: Floats) -> tuple[float, Floats]:
        """From a parameter's flat value to its log prior and the gradient of that."""
        with np.errstate(all="ignore"):
            logp, gradient = self._functions[1](flat)
        return float(logp), gradient

    @functools.cached_property
    def _of_rows(self) -> Any:
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt
        from pytensor.graph import vectorize_graph

        with double_precision():
            value, rows = pt.tensor(shape=self.shape), pt.tensor(shape=(None, *self.shape))
            total = vectorize_graph(pm.logp(self.dist, value).sum(), {value: rows})
            return pytensor.function([rows], total, mode=python_mode(), on_unused_input="ignore")

    def many(self, flat: Floats) -> Floats:
        """The log prior of each row."""
        with np.errstate(all="ignore"):
            return self._of_rows(flat[:, self.skip :].reshape(-1, *self.shape))

    def terms(self, flat: Floats) -> Floats:
        """The log density as ``pm.logp`` gives it: for each element, if they are independent."""
        with np.errstate(all="ignore"):
            return np.array(self._functions[0](flat), dtype=float)

    def variable(self) -> Tensor:
        """A fresh random tensor. The prior of thresholds is `dist` given that they increase."""
        import pytensor.tensor as pt
        from pytensor.raise_op import CheckAndRaise

        if not self.skip:
            return sized(self.dist, self.shape)
        if self.identical:
            return pt.sort(sized(self.dist, self.shape))
        draws = sized(self.dist, (_CANDIDATES, *self.shape))
        rising = pt.all(draws[:, 1:] > draws[:, :-1], axis=1)
        message = "The prior of the thresholds hardly ever increases. Give them values."
        return CheckAndRaise(ValueError, message)(draws[pt.argmax(rising)], pt.any(rising))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Along a new first axis."""
        import pymc as pm

        draws = pm.draw(self.variable(), count, random_seed=rng, mode=python_mode())
        draws = np.reshape(draws, (count, *self.shape)).astype(float)
        return np.pad(draws, [(0, 0), (1, 0)]) if self.skip else draws


def transform_ends(dist: Tensor) -> tuple[Floats, Floats]:
    """Where PyMC's transform of this distribution ends. The support may be narrower."""
    import pytensor.tensor as pt

    if (transform := default_transform(dist)) is None:
        return np.array(-np.inf), np.array(np.inf)
    if transform.name == "circular":
        return np.array(-np.pi), np.array(np.pi)
    ends = [transform.backward(pt.constant(np.float64(x)), *dist.owner.inputs) for x in (-800, 800)]
    with np.errstate(all="ignore"):
        first, second = (np.asarray(end.eval(mode=python_mode()), dtype=float) for end in ends)
    return np.minimum(first, second), np.maximum(first, second)


def search_support(dist: Tensor, usual: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Each element's lower end, upper end, and a value with some density: `usual`, if it has any.

    None if two ends do not describe the distribution.
    """
    import pymc as pm

    density, size = Density(dist, usual.shape, 0), usual.size

    def logp(flat: Floats) -> Floats:
        try:
            return density.terms(flat).ravel()
        except ValueError:
            return np.full(size, -np.inf)

    # Draws find a narrow support that the grid steps over. A bare logp has none to give.
    draws = np.empty((0, size))
    with contextlib.suppress(NotImplementedError, ValueError):
        draws = pm.draw(dist, 30, random_seed=0, mode=python_mode()).reshape(-1, size)
    draws = np.sort(draws, axis=0)
    has_point_mass = (np.diff(draws, axis=0) == 0).any()
    if dist.owner.op.ndim_supp or has_point_mass:
        return None
    grid = np.outer([*-_MAGNITUDES, 0.0, *_MAGNITUDES], np.ones(size))
    probes, elements = np.sort(np.vstack([grid, draws]), axis=0), np.arange(size)
    log_densities = np.array([logp(row) for row in probes])
    found = log_densities > -np.inf
    if not found.any(axis=0).all():
        return None

    def end(step: int) -> Floats:
        first, unbounded = found[::step].argmax(axis=0), -step * np.inf
        inside, outside = (probes[::step][i, elements] for i in (first, np.maximum(first - 1, 0)))
        for _ in range(_BISECTIONS * bool(first.any())):
            middle = (inside + outside) / 2
            within = logp(middle) > -np.inf
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        # Where a tail underflows differs between versions of PyMC, so that is no end.
        beyond = np.where(step * inside > 0, 0.0, unbounded)
        last = np.where(logp(inside) < _UNDERFLOW, beyond, inside)
        last[np.abs(inside) <= _MAGNITUDES[0]] = 0.0
        return np.where(first == 0, unbounded, last).reshape(usual.shape)

    other = (
        draws[len(draws) // 2] if len(draws) else probes[np.nanargmax(log_densities, 0), elements]
    )
    start = np.where(logp(usual.ravel()) > _UNDERFLOW, usual.ravel(), other)
    return end(1), end(-1), start.reshape(usual.shape)
