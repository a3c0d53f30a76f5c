"""From a user's `new` and `observed` tables to the rows that the solvers see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ggpfr_pm.data.columns import Numbers
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.gaps import Support
from ggpfr_pm.data.grouping import row_keys
from ggpfr_pm.data.tables import column_names, read_table
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.results.predictions.predictors import PredictionRows
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataWarning, listing, warn
from ggpfr_pm.support.rows import Rows, join


@dataclass(frozen=True)
class Request:
    """What is to be predicted, and from what."""

    encoder: Encoder
    support: Support
    table: Encoded
    """The model's."""
    further: Rows | None
    new: Encoded | None

    @classmethod
    def read(
        cls,
        encoder: Encoder,
        support: Support,
        table: Encoded,
        new: Any,
        observed: Any,
        is_scored: bool = False,
    ) -> "Request":
        """If `is_scored`, `new` has responses too. They are never conditioned on."""
        spec, frames, further, wanted = encoder.spec, {}, None, None
        if observed is not None:
            frames["observed"] = read_table(observed, spec.observed_columns, "`observed`")
        if new is not None:
            frames["new"] = read_table(
                new, spec.observed_columns if is_scored else spec.covariates, "`new`"
            )
        # Each of the two tables may hold a part of the input curves that the other needs.
        for frame in frames.values():
            encoder = encoder.knowing(frame)
        if observed is not None:
            reader = encoder.knowing(frames["observed"]) if encoder.windows else encoder
            further = reader.encode(frames["observed"], with_response=True).rows
            further = further.take(further.observed)
            if repeats := _count_repeats(table.rows, further):
                warn(
                    f"{repeats:,} of the rows of `observed` repeat rows that were fitted, and now "
                    "count twice. Unless they are true replicates, pass only the further rows.",
                    DataWarning,
                )
        if new is not None:
            wanted = encoder.encode(frames["new"], with_response=is_scored)
            seen = [table.rows] if further is None else [table.rows, further]
            if is_scored and (repeats := sum(_count_repeats(x, wanted.fitted) for x in seen)):
                warn(
                    f"{repeats:,} of the rows of `new` repeat rows that were fitted or are in "
                    "`observed`, so their scores are too good. Unless they are true replicates, "
                    "leave them out of those, or use loo().",
                    DataWarning,
                )
        return cls(encoder, support, table, further, wanted)

    @property
    def targets(self) -> Encoded:
        return self.table if self.new is None else self.new

    @property
    def etas_of_target(self) -> int:
        return 1

    def moments(self, places: Ints, eta: Mixture) -> tuple[Ints, Floats, Floats]:
        """From what a predictor delivers to the targets, and their moments for an `Expectation`."""
        return places, *eta.moments()

    def seen_curves(self) -> Flags:
        """For each curve, whether it has a response."""
        seen = np.zeros(len(self.encoder.groups.curves), dtype=bool)
        for rows in (self.table.rows, self.further):
            if rows is not None:
                seen[rows.curve[rows.observed]] = True
        return seen

    def is_in_new_block(self) -> Flags:
        """For each target, whether neither its curve nor its cluster has a response."""
        known = self.encoder.groups.block_of_curve[self.seen_curves()]
        return ~np.isin(self.targets.rows.block, known)

    def only(self, index: Ints) -> "Request":
        """For these of the targets."""
        return replace(self, new=self.targets.only(index))

    def rows(self, targets: Rows | None = None) -> PredictionRows:
        """The rows to predict, by default those of `new`, with their blocks' observed rows."""
        rows, observed = self.table.rows, self.table.rows.observed
        fitted = np.where(observed, np.cumsum(observed, dtype=np.int32) - 1, -1)
        if targets is None and self.new is not None:
            targets = self.new.rows
        if targets is None:
            parts = [PredictionRows(rows, np.arange(len(rows), dtype=np.int32), fitted)]
        else:
            targets = targets.without_responses()
            needed = observed & np.isin(rows.block, np.unique(targets.block))
            parts = [PredictionRows(rows.take(needed), np.full(needed.sum(), -1), fitted[needed])]
            parts.append(PredictionRows(targets, np.arange(len(targets)), _nowhere(targets)))
        if self.further is not None:
            further = self.further.take(np.isin(self.further.block, parts[-1].rows.block))
            parts.append(PredictionRows(further, _nowhere(further), _nowhere(further)))
        if len(parts) == 1:
            return parts[0]
        target, fitted = np.hstack([(part.target, part.fitted) for part in parts])
        return PredictionRows(join([part.rows for part in parts]), target, fitted)

    def warn_of_extrapolation(self) -> None:
        self._warn_of_gaps()
        low, high = self.support.spline.span
        times = [rows.time for rows in (self.targets.rows, self.further) if rows is not None]
        outside = sum(np.count_nonzero((time < low) | (time > high)) for time in times)
        if outside and self.support.spline.size > 1 and self.support.spline.period is None:
            first, last = self.encoder.time.restore(np.array([low, high]))
            warn(
                f"Column {self.encoder.spec.time!r} lies outside the fitted range, {first} to "
                f"{last}, in {outside:,} of the rows. There β(t) holds its end value, and only "
                "the GP forecasts.",
                DataWarning,
            )

    def _warn_of_gaps(self) -> None:
        spec, targets = self.encoder.spec, self.targets
        for place, far in self.support.gaps(self.encoder, targets.rows):
            if not far.any():
                continue
            first = targets.frame.iloc[targets.positions(np.flatnonzero(far))[:1]]
            where = f"{spec.time} = {first[spec.time].iloc[0]}"
            if place >= 0:
                columns = spec.formula.sources([spec.terms["varying"][place]])
                where += "".join(f" for {name} = {first[name].iloc[0]}" for name in columns)
            warn(
                f"No data lie near {far.sum():,} of the rows (first: {where}). There β(t) is the "
                "spline's guess, which can be far off, even outside the band. Predict nearer to "
                "the data, or use basis=gg.PSpline().",
                DataWarning,
            )
            return


def without_labels(encoder: Encoder, new: Any) -> Any:
    """A table for the common mean may lack the labels, and the columns that only the GP reads."""
    spec, present = encoder.spec, column_names(new)
    if present is None or set(spec.curve) - set(spec.cluster) <= set(present):
        return new
    if encoder.windows:
        raise ValueError(
            f"`new` must have the columns {listing(spec.curve)}, which say whose input curve a "
            "row of lagged() or ff() reads."
        )
    unread = () if spec.cluster_kernel else ("inputs",)
    parts = (part for part in spec.row_data if part.coding != "groups" and part.name not in unread)
    needed = spec.formula.sources([spec.time, *(name for part in parts for name in part.columns)])
    absent = [c for c in spec.covariates if c not in present and c not in needed]
    frame = read_table(new, [c for c in spec.covariates if c not in absent], "`new`")
    known = [c for c in spec.cluster if c not in absent]
    # One curve may not lie in two clusters, or have two sets of shares.
    known += spec.class_by
    codes = row_keys(frame, known)[0] if known else np.zeros(len(frame), dtype=int)
    labels = np.char.add("(no label) ", codes.astype(str)).astype(object)
    for column in absent:
        coding = encoder.codings.get(column)
        if isinstance(coding, Numbers) and column not in encoder.groups.columns:
            frame[column] = coding.restore(np.zeros(len(frame)))
        else:
            frame[column] = labels
    return frame


def _nowhere(rows: Rows) -> Ints:
    return np.full(len(rows), -1)


def _count_repeats(fitted: Rows, further: Rows) -> int:
    def keys(rows: Rows) -> list[tuple[float, ...]]:
        columns = np.vstack([rows.curve, *rows.unweighted().content()])
        return list(zip(*columns.tolist(), strict=True))

    known = set(keys(fitted.take(np.isin(fitted.curve, further.curve) & fitted.observed)))
    return sum(key in known for key in keys(further))
