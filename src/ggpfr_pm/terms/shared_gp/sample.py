"""A few hundred of the table's rows, on which a shared GP places its basis and its lengthscales.

They are chosen by their content, so neither the rows' order nor the partitions nor a unit matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.base import TableFacts

# The pilot's algebra is cubic in this.
_SIZE = 600
# The parts of `Rows.data` whose effects the pilot allows for, as straight lines.
_OTHER_PARTS = "varying", "linear", "smooth"


def _standard(values: Floats, moments: Moments) -> Floats:
    return (values - moments.mean[:, None]) / moments.sd[:, None]


def _first_by_key(rows: Floats) -> Floats:
    """The columns with the least keys, which are in the first row. Those that share a key are
    merged, and their weights, in the second row, are added."""
    keys, first, place = np.unique(rows[0], return_index=True, return_inverse=True)
    merged = np.vstack([keys, np.bincount(place, rows[1]), rows[2:, first]])
    return merged[:, :_SIZE]


def _of_part(
    rows: Rows,
    part: str,
    places: Sequence[int],
    moments: dict[str, Moments],
    rough_eta: Callable[[Rows], Floats],
) -> Floats:
    x, eta = rows.data[part][places], _standard(rough_eta(rows)[None], moments["eta"])
    time = _standard(rows.time[None], moments["time"])
    others = np.vstack([_standard(rows.data[name], moments[name]) for name in _OTHER_PARTS])
    # The key is even in each column, so that a label's reference level does not change it.
    waves = np.cos(97 * _standard(rows.data[part], moments[part])[places]).sum(axis=0)
    key = 1e3 * (waves + np.cos(89 * time[0] + 1) + np.cos(83 * np.abs(eta[0]) + 2)) % 1
    return _first_by_key(np.vstack([key.round(7), rows.weights, eta, time, x, others]))


@dataclass(frozen=True)
class Sample:
    """Arrays with the rows along the last axis. All but `x` are standardised."""

    weights: Floats
    eta: Floats
    time: Floats
    x: Floats
    others: Floats

    @classmethod
    def of(cls, table: TableFacts, part: str, places: Sequence[int]) -> Self:
        """`x` is ``rows.data[part][places]``."""
        pieces = table.gather(_of_part, part, places, dict(table.moments), table.rough_eta)
        _, weights, eta, time, *rest = _first_by_key(np.hstack(pieces))
        x, others = np.split(np.array(rest), [len(places)])
        return cls(weights, eta, time, x, others)
