"""The rows of several responses, one below another.

A stacked row keeps each response's `Rows.data` under a key with that response's number, with zeros
where it does not concern that response. Its eta is the sum of the etas that it *includes*, which is
usually just one. Its `response` is the one whose likelihood it has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.rows import Rows, join

_Data = Mapping[str, Floats]


def response_of(stacked: Rows) -> Ints:
    """It is the last of the inputs, so that a PyMC covariance function sees it too."""
    return stacked.inputs[-1].astype(np.intp)


def _data_of(stacked: Rows, response: int) -> dict[str, Floats]:
    start = f"{response}:"
    return {k.removeprefix(start): x for k, x in stacked.data.items() if k.startswith(start)}


def unstack(stacked: Rows, response: int, index: Ints) -> Rows:
    """These rows, as the model of this response alone has them."""
    return replace(stacked, data=_data_of(stacked, response)).take(index)


def _stacked(
    rows: Rows, response: int, included: Mapping[int, _Data], blanks: Sequence[_Data]
) -> Rows:
    size = len(rows)
    parts = [
        included.get(k) or {name: np.zeros((len(x), size), x.dtype) for name, x in blank.items()}
        for k, blank in enumerate(blanks)
    ]
    data = {
        "inputs": np.vstack([rows.inputs, np.full(size, response)]),
        "includes": np.outer([k in included for k in range(len(blanks))], np.ones(size)),
        "random": np.vstack([part["random"] for part in parts]),
        "offset": np.vstack([part["offset"] for part in parts]).sum(axis=0, keepdims=True),
    }
    if any("censored" in blank for blank in blanks):
        data["censored"] = rows.censored[None]
    if "weights" in rows.data:
        data["weights"] = rows.data["weights"]
    data |= {f"{k}:{name}": x for k, part in enumerate(parts) for name, x in part.items()}
    return replace(rows, data=data)


def stack(parts: Sequence[Rows]) -> Rows:
    """From the rows of each response in turn."""
    blanks = [rows.data for rows in parts]
    return join([_stacked(rows, k, {k: rows.data}, blanks) for k, rows in enumerate(parts)])


def with_markers(event: Rows, markers: Sequence[Rows]) -> Rows:
    """An event's rows, whose etas include those of all the other responses at the same times."""
    data = [rows.data for rows in (*markers, event)]
    return _stacked(event, len(markers), dict(enumerate(data)), data)


def as_hurdle_parts(rows: Rows) -> tuple[Rows, Rows]:
    """From rows as a hurdle or either of its parts codes them. Only the amount has an offset."""
    offset = rows.data["offset of amount"]
    zero, positive = (replace(rows, data={**rows.data, "offset": x}) for x in (0 * offset, offset))
    return zero, positive


def etas_of(stacked: Rows, rows: Rows, focus: Sequence[int]) -> Rows:
    """These rows of one response, without their responses, to go with `stacked`. A hurdle's come
    three times: for its zero part, for its positive part, and for the sum of the two."""
    blanks = [_data_of(stacked, k) for k in range(len(stacked.data["includes"]))]
    rows = rows.without_responses()
    own = as_hurdle_parts(rows) if focus[1:] else [rows]
    data = {k: of_part.data for k, of_part in zip(focus, own, strict=True)}
    etas = [_stacked(rows, k, {k: data[k]}, blanks) for k in focus]
    return join([*etas, _stacked(rows, focus[0], data, blanks)]) if focus[1:] else etas[0]
