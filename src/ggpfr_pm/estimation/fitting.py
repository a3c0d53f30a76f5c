"""Run the search on a model's rows, with a progress bar."""

import math
from dataclasses import dataclass

from tqdm import tqdm

from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.search import Estimate, Search
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parallel.dask_workers import Client
from ggpfr_pm.parallel.workload import Workload
from ggpfr_pm.parameters.space import Space

_SECONDS_BEFORE_PROGRESS = 2.0


@dataclass(frozen=True)
class Settings:
    """The arguments of `GGPFR.fit` that say how to run."""

    with_prior: bool
    max_iterations: int
    progressbar: bool
    threads: int | None
    client: Client


def estimate_parameters(
    workload: Workload, space: Space, method: Method, settings: Settings
) -> Estimate:
    bar = tqdm(
        bar_format="Fitting: pass {n} over the data, {elapsed}{postfix}",
        mininterval=0.5,
        delay=_SECONDS_BEFORE_PROGRESS,
        disable=not settings.progressbar,
    )

    def advance(log_likelihood: float) -> None:
        if math.isfinite(log_likelihood):
            bar.set_postfix_str(f"log-likelihood {log_likelihood:,.2f}", refresh=False)
        bar.update()

    with bar, workload.workers(settings.threads, settings.client, method.draws) as workers:
        objective = Objective(workers, space, settings.with_prior, advance)
        return Search(objective, workload.structure, settings.max_iterations).run(method)
