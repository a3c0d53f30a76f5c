"""Read a model's table from a Dask DataFrame, partition by partition.

Only summaries and labels are sent back to the client.
"""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.grouping import loose, row_keys
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.tables import is_dask, read_table, require_columns
from ggpfr_pm.parallel.parcels import task_maker
from ggpfr_pm.support.arrays import Flags, Floats
from ggpfr_pm.support.rows import Rows


def _apply(
    piece: pd.DataFrame, columns: list[Hashable], function: Callable[..., Any], *arguments: Any
) -> Any:
    return function(read_table(piece, columns), *arguments)


def _buckets(piece: pd.DataFrame, columns: list[Hashable], count: int) -> list[pd.DataFrame]:
    """Split by block. The hash ignores a label's type, so 7 and 7.0 land together."""
    codes, keys = row_keys(read_table(piece, list(dict.fromkeys(columns))), columns)
    hashes = [zlib.crc32("\0".join(map(loose, key)).encode()) % count for key in keys]
    bucket = np.array([*hashes, 0])[codes]
    return [piece[bucket == i] for i in range(count)]


def _join(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Partitions may differ in a column's type, and pandas would round integers to floats."""
    kinds = {name: {piece[name].dtype.kind for piece in pieces} for name in pieces[0]}
    mixed = {name: object for name, seen in kinds.items() if len(seen) > 1 and seen & {"i", "u"}}
    return pd.concat([piece.astype(mixed) if mixed else piece for piece in pieces])


def _fitted_rows(frame: pd.DataFrame, encoder: Encoder) -> Rows:
    return encoder.encode(frame, with_response=True).fitted


def _of_rows(
    frame: pd.DataFrame, encoder: Encoder, function: Callable[..., Any], *arguments: Any
) -> Any:
    return function(_fitted_rows(frame, encoder), *arguments)


class DaskSource:
    """A Dask DataFrame as a `Source`, which can also be regrouped into whole blocks."""

    def __init__(self, data: Any, spec: Specification, columns: Sequence[Hashable] = ()) -> None:
        self.spec, self.columns = spec, list(columns) or spec.columns
        self.frame = self._select(data, self.columns, "the table")

    @staticmethod
    def _select(data: Any, columns: list[Hashable], what: str) -> Any:
        in_index = [data.index.name] if data.index.name not in data.columns else []
        require_columns([*data.columns, *filter(None, in_index)], columns, what)
        return data[[column for column in columns if column in data.columns]]

    def _tasks(self, pieces: list[Any], function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """A delayed function(piece, *arguments) for each piece."""
        return list(map(task_maker(_apply, self.columns, function, *arguments), pieces))

    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        import dask

        return list(dask.compute(*self._tasks(self.frame.to_delayed(), function, *arguments)))

    def keep_rows(self, function: Callable[..., Flags], *arguments: Any) -> None:
        columns = self.columns
        self.frame = self.frame.map_partitions(
            lambda piece: piece[_apply(piece, columns, function, *arguments)], meta=self.frame._meta
        )

    def gather_rows(
        self, encoder: Encoder, function: Callable[..., Any], *arguments: Any
    ) -> list[Any]:
        """function(rows, *arguments) for the fitted rows, in whole blocks."""
        return self.gather_blocks(_of_rows, encoder, function, *arguments)

    def gather_blocks(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`gather`, over pieces that each hold whole blocks."""
        import dask

        return list(dask.compute(*self.block_tasks(function, *arguments)))

    def block_tasks(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._tasks(self._by_block(self.frame), function, *arguments)

    def time_quantiles(self, encoder: Encoder, shares: Floats) -> Floats:
        raise NotImplementedError(
            "knots='quantile' cannot run on a Dask DataFrame. Pass the inner knots themselves, "
            "for instance from table[time].quantile([...]).compute()."
        )

    def _by_block(self, frame: Any) -> list[Any]:
        """Delayed pieces that each hold whole blocks. Plain tasks survive a worker's death."""
        import dask

        count, keys = self.frame.npartitions, list(self.spec.cluster or self.spec.curve)
        pieces = frame.to_delayed() if is_dask(frame) else [dask.delayed(frame, pure=False)]
        split = [dask.delayed(_buckets, nout=count)(piece, keys, count) for piece in pieces]
        return [dask.delayed(_join)([parts[i] for parts in split]) for i in range(count)]

    def row_tasks(self, encoder: Encoder) -> list[Any]:
        """The delayed `Rows` to fit, in pieces that each hold whole blocks."""
        return self.block_tasks(_fitted_rows, encoder)

    def map_blocks(self, function: Callable[..., pd.DataFrame], others: Mapping[str, Any]) -> Any:
        """A Dask DataFrame of function(piece, **pieces of `others` with the same blocks)."""
        import dask.dataframe as dd

        pieces, empty = {}, {}
        for name, table in others.items():
            columns = self.spec.covariates if name == "new" else self.spec.observed_columns
            if name == "observed" and self.columns != self.spec.columns:
                # It may hold any of several responses.
                columns = [column for column in self.columns if column in table.columns]
            read = self._select if is_dask(table) else read_table
            frame = read(table, columns, f"`{name}`")
            pieces[name] = self._by_block(frame)
            empty[name] = frame._meta if is_dask(frame) else frame.iloc[:0]
        task = task_maker(_call, function)
        tasks = [
            task(piece, {name: by_piece[i] for name, by_piece in pieces.items()})
            for i, piece in enumerate(self._by_block(self.frame))
        ]
        meta = function(self.frame._meta, **empty)
        return dd.from_delayed(tasks, meta=meta, verify_meta=False)


def _call(piece: pd.DataFrame, others: dict[str, Any], function: Callable[..., Any]) -> Any:
    return function(piece, **others)
