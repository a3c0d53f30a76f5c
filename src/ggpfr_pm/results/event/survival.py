"""The population's survival curve, and Kaplan and Meier's."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.data.events import Visited
from ggpfr_pm.families.hazard import hazard_at
from ggpfr_pm.problem.event import hazard_rows
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.support.arrays import Floats, Values

# These paths put a survival's Monte Carlo error near 0.003. More curves are sampled from.
_PATHS, _MOST_CURVES, _STEPS = 4000, 1000, 32


class Survival:
    """New curves with the table's covariates, under each of some settings. Their paths are made of
    fixed random numbers, so the survival is smooth in the parameters."""

    def __init__(
        self, problem: JointProblem, settings: Sequence[Mapping[Hashable, Any]], last: float
    ) -> None:
        assert problem.grid is not None
        *markers, event = (part.problem.encoder for part in problem.parts)
        rows, rng = problem.parts[-1].problem.rows, np.random.default_rng(0)
        curves, first = np.unique(rows.curve, return_index=True)
        weights = rows.weights[first]
        if len(curves) > _MOST_CURVES:
            chosen = np.sort(rng.choice(len(curves), _MOST_CURVES, replace=False))
            curves, weights = curves[chosen], weights[chosen]
        self._shares, self._structure = weights / weights.sum(), problem.structure
        self.times = np.linspace(problem.grid.start, max(last, rows.time.max()), _STEPS + 1)
        table = Visited.of(problem.source.frame, problem.encoder)
        frame = table.at(np.repeat(curves, len(self.times)), np.tile(self.times, len(curves)))
        frame[event.spec.trials], self._chunks = 1.0, []
        for setting in settings:
            for column, level in setting.items():
                frame[column] = pd.Series([level]).array.repeat(len(frame))
            stacked = hazard_rows(frame, event.encode(frame, with_response=False).rows, markers)
            self._chunks.append(JointChunk(self._structure, stacked, np.arange(len(stacked))))
        self._kernel = kernel = self._structure.parts[0].kernel
        points = kernel.prepare(self.times[None])
        self._pairs = kernel.pairs(points, np.arange(len(self.times))[:, None], slice(None))
        count = -(-_PATHS // (2 * len(curves)))
        shape = len(kernel.terms), len(markers), len(curves), len(self.times), count
        self._noise = rng.standard_normal(shape)

    def __call__(self, values: Values) -> Floats:
        """By setting and time."""
        by_term = self._kernel.term_values(self._pairs, self._structure.at_unit_variances(values))
        terms = np.array([np.broadcast_to(term, (len(self.times),) * 2) for term in by_term])
        jitter = 1e-8 * terms.max(axis=(1, 2), keepdims=True) * np.eye(len(self.times))
        paths, found = np.linalg.cholesky(terms + jitter)[:, None, None] @ self._noise, []
        for chunk in self._chunks:
            loadings = Loadings(chunk, values).value.reshape(paths.shape[:-1])
            half = np.einsum("pmct,pmctr->ctr", loadings, paths)
            eta = chunk.mean(values).reshape(*half.shape[:2], 1) + np.dstack([half, -half])
            total = cumulative_trapezoid(hazard_at(eta), self.times, axis=1, initial=0)
            found.append(self._shares @ np.exp(-total).mean(axis=2))
        return np.array(found)


def fates(problem: JointProblem) -> pd.DataFrame:
    """The last row of each curve at risk: its `end`, `status`, `weight`, and `row` in the table."""
    rows = problem.parts[-1].problem.rows
    last = np.flatnonzero(np.diff(rows.curve, append=-1))
    columns = {"end": rows.time, "status": rows.y, "weight": rows.weights}
    return pd.DataFrame({name: x[last] for name, x in columns.items()}).assign(row=last)


def kaplan_meier(fates: pd.DataFrame) -> pd.DataFrame:
    """At each `end`: the `survival`, its `sd` by Greenwood's formula, and the number `at_risk`."""
    sums = fates.assign(events=fates["status"] * fates["weight"], count=1).groupby("end").sum()
    later = sums[::-1].cumsum()[::-1]
    share = sums["events"] / later["weight"]
    survival = (1 - share).cumprod()
    variance = (share / later["count"] / (1 - share).clip(1e-12)).cumsum()
    columns = {"survival": survival, "sd": survival * variance**0.5, "at_risk": later["count"]}
    return pd.DataFrame(columns).reset_index()
