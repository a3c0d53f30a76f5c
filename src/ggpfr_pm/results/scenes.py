"""From a user's `new` and `observed` tables to the rows that the solvers see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ggpfr_pm.arrays import Flags
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.tables import read_table
from ggpfr_pm.errors import DataWarning, warn
from ggpfr_pm.inference.beliefs import Scene
from ggpfr_pm.inference.rows import Rows, join
from ggpfr_pm.inference.structure import Structure


@dataclass(frozen=True)
class Request:
    """What is to be predicted, and from what."""

    encoder: Encoder
    own: Encoded
    """The model's table."""
    further: Rows | None
    new: Encoded | None

    @classmethod
    def read(cls, encoder: Encoder, own: Encoded, new: Any, observed: Any) -> "Request":
        spec, further, wanted = encoder.spec, None, None
        if observed is not None:
            frame = read_table(observed, spec.columns, "`observed`")
            encoder = encoder.knowing(frame)
            further = encoder.encode(frame, with_response=True).rows
            further = further.take(further.observed)
            _warn_of_repeats(own.rows, further)
        if new is not None:
            frame = read_table(new, spec.covariates, "`new`")
            encoder = encoder.knowing(frame)
            wanted = encoder.encode(frame, with_response=False)
        return cls(encoder, own, further, wanted)

    @property
    def targets(self) -> Encoded:
        return self.own if self.new is None else self.new

    def seen_curves(self) -> Flags:
        """For each curve, whether it has a response."""
        seen = np.zeros(len(self.encoder.groups.curves), dtype=bool)
        for rows in (self.own.rows, self.further):
            if rows is not None:
                seen[rows.curve[rows.observed]] = True
        return seen

    def scene(self, passengers: Rows | None = None) -> Scene:
        """By default the passengers, which are predicted and not observed, are those of `new`."""
        rows, observed = self.own.rows, self.own.rows.observed
        fitted = np.where(observed, np.cumsum(observed, dtype=np.int32) - 1, -1)
        if passengers is None and self.new is not None:
            passengers = self.new.rows
        if passengers is None:
            parts = [Scene(rows, np.arange(len(rows), dtype=np.int32), fitted)]
        else:
            needed = observed & np.isin(rows.block, np.unique(passengers.block))
            parts = [Scene(rows.take(needed), np.full(needed.sum(), -1), fitted[needed])]
            parts.append(Scene(passengers, np.arange(len(passengers)), _nowhere(passengers)))
        if self.further is not None:
            further = self.further.take(np.isin(self.further.block, parts[-1].rows.block))
            parts.append(Scene(further, _nowhere(further), _nowhere(further)))
        if len(parts) == 1:
            return parts[0]
        places = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("target", "fitted")
        )
        return Scene(join([part.rows for part in parts]), *places)

    def warn_of_extrapolation(self, structure: Structure) -> None:
        low, high = structure.spline.knots[[0, -1]]
        times = [rows.time for rows in (self.targets.rows, self.further) if rows is not None]
        outside = sum(np.count_nonzero((time < low) | (time > high)) for time in times)
        if outside and structure.spline.size > 1:
            first, last = self.encoder.time.restore(np.array([low, high]))
            warn(
                f"Column {self.encoder.spec.time!r} lies outside the fitted range, {first} to "
                f"{last}, in {outside:,} of the rows. There β(t) holds its end value, and only "
                "the GP forecasts.",
                DataWarning,
            )


def _nowhere(rows: Rows) -> Any:
    return np.full(len(rows), -1)


def as_passengers(rows: Rows) -> Rows:
    return replace(rows, y=np.full(len(rows), np.nan))


def _warn_of_repeats(own: Rows, further: Rows) -> None:
    def keys(rows: Rows) -> list[tuple[float, ...]]:
        columns = np.vstack([rows.curve, rows.time, rows.y, rows.inputs, rows.varying, rows.linear])
        return list(zip(*columns.tolist(), strict=True))

    known = set(keys(own.take(np.isin(own.curve, further.curve) & own.observed)))
    if repeats := sum(key in known for key in keys(further)):
        warn(
            f"{repeats:,} of the rows of `observed` repeat rows that were fitted, and now count "
            "twice. Unless they are true replicates, pass only the further rows.",
            DataWarning,
        )
