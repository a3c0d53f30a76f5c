"""The solver for Markov kernels, which is exact and linear in a curve's length."""

import functools

import numpy as np

from ggpfr_pm.blocks.runs import ranges
from ggpfr_pm.compiled import kalman_draws
from ggpfr_pm.solvers.curve_filter import CurveFilter
from ggpfr_pm.solvers.dual import DualSolver
from ggpfr_pm.solvers.protocol import Normals, Stages
from ggpfr_pm.support.arrays import Floats

_STAGE_ROWS = 48


class StateSpaceSolver(DualSolver):
    """A `Sampler`."""

    curves: CurveFilter

    def stages(self, x: Floats) -> Stages:
        chunk, curves, steps = self.chunk, self.curves, self.curves.recursion()
        counts = -(-chunk.curve_size // _STAGE_ROWS)
        firsts = np.repeat(chunk.curve_start[:-1], counts)
        edges = np.append(firsts + _STAGE_ROWS * ranges(0 * counts, counts), len(chunk))
        rows = np.arange(len(chunk)) if curves.order is None else curves.order
        if chunk.observed is not None:
            steps[self._is_unseen] = 0.0

        def advance(stage: int, memory: Floats, normals: Normals) -> Floats:
            of_stage = steps[edges[stage] : edges[stage + 1]]
            found = normals(len(of_stage))
            kalman_draws.advance(curves.states, of_stage, memory, found)
            return curves.scaled(found, rows=rows[edges[stage] : edges[stage + 1]])

        effects = functools.partial(self.cluster_effects, x)
        return Stages(edges, rows, advance, len(curves.states), self.shared, effects)

    def draw(self, x: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        chunk, curves = self.chunk, self.curves
        noise, memory = (
            rng.standard_normal((len(chunk), count)),
            np.zeros((len(curves.states), count)),
        )
        kalman_draws.advance(curves.states, curves.recursion(), memory, noise)
        shift = curves.scaled(curves.unsorted(noise))
        v = rng.standard_normal((chunk.n_blocks, len(self.design), count))
        if len(self.design):
            shift += self.mixed(v.swapaxes(1, 2), self.shared).T
        return shift, self.cluster_effects(x, v)
