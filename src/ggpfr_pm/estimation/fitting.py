"""Run the search on a model's rows, with a progress bar."""

import contextlib
from dataclasses import dataclass

from ggpfr_pm.estimation.classes.search import search_for
from ggpfr_pm.estimation.estimate import Estimate
from ggpfr_pm.estimation.faults.slowness import (
    RankWatch,
    warn_of_levels_of_one_row,
    warn_of_rough_clusters,
    warn_of_sharp_softplus,
)
from ggpfr_pm.estimation.methods.ladder import Ladder
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.surface import Surface
from ggpfr_pm.latents.marginal import LAPLACE, Method
from ggpfr_pm.parallel.dask_workers import Client
from ggpfr_pm.parallel.workers import LocalWorkers, WarmChunk, Workers
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.progress import passes, progress_bars


@dataclass(frozen=True)
class Settings:
    """The arguments of `GGPFR.fit` that say how to run."""

    with_prior: bool
    max_iterations: int
    progressbar: bool
    threads: int | None
    client: Client
    is_automatic: bool = False
    """Whether to stop at a cheaper method than the one given, if it is accurate."""
    is_exact: bool = False
    """Whether Laplace's approximation is exact for this model."""


def estimate_parameters(
    workload: Workload, space: Space, method: Method, settings: Settings
) -> tuple[Estimate, str | None, list[WarmChunk] | None]:
    """The estimate; how far off Laplace was, if the method was chosen automatically; and the
    chunks as the last pass solved them, if it ran on those that a result would make."""
    with (
        progress_bars(settings.progressbar),
        passes("Fitting") as advance,
        contextlib.ExitStack() as stack,
    ):

        def open_workers(width: int) -> Workers:
            return stack.enter_context(workload.workers(settings.threads, settings.client, width))

        watch = RankWatch(workload.structure.kernel, workload.rows_of_curve)
        objective = Objective(open_workers(0), space, settings.with_prior, advance, watch)
        warn_of_rough_clusters(objective.workers, workload.structure.cluster_kernel)
        warn_of_levels_of_one_row(workload.structure, workload.rows_of_curve.sum())
        warn_of_sharp_softplus(objective.workers, workload.structure)
        search = search_for(workload.structure, settings.max_iterations)
        ladder = Ladder(search, open_workers, settings.is_automatic)
        is_exact = settings.is_automatic and settings.is_exact
        surface = Surface.of(objective, workload.structure.scale)
        estimate = ladder.climb(surface, LAPLACE if is_exact else method)
        note = "exact for this model" if is_exact else "; ".join(ladder.notes) or None
        if isinstance(objective.workers, LocalWorkers) and not ladder.has_moved:
            return estimate, note, objective.workers.parts
        return estimate, note, None
