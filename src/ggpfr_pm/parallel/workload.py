"""Choose where a model's rows are worked on: threads, a Dask cluster, or Dask without one."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.parallel.dask_workers import Client, DaskWorkers, Delayed, chunk_tasks
from ggpfr_pm.parallel.threads import Threads
from ggpfr_pm.parallel.workers import LocalWorkers, Workers
from ggpfr_pm.support.arrays import Ints
from ggpfr_pm.support.rows import Rows


@dataclass(frozen=True)
class Workload:
    """A model's structure and rows, from which `Workers` are made."""

    structure: Structure
    rows: Rows | Callable[[], list[Delayed]]
    """In memory, or a function that gives tasks which each make the rows of whole blocks."""
    rows_of_curve: Ints

    @contextlib.contextmanager
    def workers(
        self, threads: int | None = None, client: Client = None, width: int = 0
    ) -> Iterator[Workers]:
        """`width` is the number of draws that will be kept for each row."""
        rows, structure = self.rows, self.structure
        if client is None and isinstance(rows, Rows):
            with Threads(threads) as pool:
                yield LocalWorkers(pool, structure, rows, width)
        elif isinstance(rows, Rows):
            pieces = chunk_tasks(structure, rows, width, sum(client.nthreads().values()))
            yield DaskWorkers(client, structure, pieces, width)
        else:
            yield DaskWorkers(client, structure, rows(), width)
