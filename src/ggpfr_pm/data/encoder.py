"""Turn a table into response and design arrays, with the coding of the fitted table."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.censoring import read_status
from ggpfr_pm.data.columns import Label, Levels, Numbers, is_number, rows_do, where
from ggpfr_pm.data.grouping import Groups
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.tables import empty_rows
from ggpfr_pm.data.weights import check_constant, read_weights
from ggpfr_pm.data.windows import Windows, check_known, warn_of_ties
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.support.arrays import Flags, Floats, Ints
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import RowData, Rows
from ggpfr_pm.terms.input_curves import InputCurve


@dataclass(frozen=True)
class Encoded:
    """A table, and those of its rows that have all their covariates."""

    frame: pd.DataFrame
    rows: Rows
    kept: Ints | None
    """The positions of `rows` in the table; None if they are all there."""

    @property
    def fitted(self) -> Rows:
        """The rows that have a response too."""
        observed = self.rows.observed
        return self.rows if observed.all() else self.rows.take(observed)

    def positions(self, index: Ints) -> Ints:
        """Where these elements of `rows` are in the table."""
        return index if self.kept is None else self.kept[index]

    def only(self, index: Ints) -> "Encoded":
        """The same table, with only these elements of `rows`."""
        return Encoded(self.frame, self.rows.take(index), self.positions(index))


@dataclass(frozen=True)
class Origin(Record):
    """In the varying and constant effects, a factor stands for (column - value) ** power."""

    column: Hashable
    value: float
    power: int

    def shifted(self, designs: Mapping[Hashable, Floats]) -> Floats:
        return (designs[self.column] - self.value) ** self.power


def _name_at(coding: Numbers | Levels, level: int) -> str:
    level_name = f"[{coding.levels[level]}]" if isinstance(coding, Levels) else ""
    return f"{coding.column}{level_name}"


@dataclass(frozen=True)
class Encoder:
    """Each column's coding and the numbering of the curves, shared by fitting and prediction."""

    spec: Specification
    response: Numbers | Levels
    codings: Mapping[Hashable, Numbers | Levels]
    groups: Groups
    n_empty: int = 0
    """The rows of the model's table that hold nothing."""
    random_origin: Any = 0.0
    random_unit: Any = 1.0
    levels: Mapping[Hashable, Groups] = field(default_factory=dict)
    """For each column that is coded as groups, its levels, which are numbered as curves are."""
    weight_unit: float = 1.0
    tempering: float = 1.0
    """A further factor of every weight."""
    repeats_blocks: bool = False
    """Whether the table is measured as in formats 1 to 3, with blocks repeated by their weights."""
    origins: Mapping[Hashable, Origin] = field(default_factory=dict)
    windows: Windows = field(default_factory=Windows)
    later_tables: tuple[pd.DataFrame, ...] = ()
    """The tables of a prediction, if curve_mean() has to pool their rows."""
    part: str | None = None
    """For a part of a hurdle: "zero" reads whether the response is, and "positive" skips zeros."""

    @property
    def time(self) -> Numbers:
        coding = self.codings[self.spec.time]
        assert isinstance(coding, Numbers)
        return coding

    @property
    def labels(self) -> Sequence[Label]:
        """The response's categories, if it has any."""
        if self.part == "zero":
            return 0, 1
        return self.response.levels if isinstance(self.response, Levels) else ()

    @property
    def scores(self) -> Floats:
        """What each ordered category counts as: its label if those are rising numbers."""
        if all(map(is_number, self.labels)) and list(self.labels) == sorted(self.labels):
            return np.array(self.labels, dtype=float)
        return np.arange(len(self.labels), dtype=float)

    def names(self, columns: Sequence[Hashable]) -> list[str]:
        """The names of the design columns that these table columns expand to."""
        found = []
        for column in columns:
            if (cells := self.cells.get(column)) is None:
                found += self.codings[column].names
                continue
            factors = [self.codings[name] for name in self.spec.formula.factors([column])]
            found += [":".join(map(_name_at, factors, cell)) for cell in cells]
        return found

    def places(self, columns: Sequence[Hashable]) -> Iterator[tuple[Hashable, Ints]]:
        """Each of these table columns, with the places of its design columns among them all."""
        first = 0
        for column in columns:
            yield column, np.arange(first, first := first + len(self.names([column])))

    def interaction_cells(self) -> Iterator[tuple[Hashable, list[tuple[int, ...]]]]:
        """Each interaction, with the levels of its factors in each of its design columns."""
        sizes = {k: len(x.levels) for k, x in self.codings.items() if isinstance(x, Levels)}
        for name, interaction in self.spec.formula.interactions.items():
            if set(interaction.factors) <= self.codings.keys():
                yield name, interaction.cells(sizes)

    @functools.cached_property
    def cells(self) -> dict[Hashable, list[tuple[int, ...]]]:
        return dict(self.interaction_cells())

    def data_names(self) -> dict[str, list[str]]:
        """The design columns' names in each entry of `Rows.data`, apart from those of groups."""
        parts = (part for part in self.spec.row_data if part.coding != "groups")
        return {
            part.name: self.windows.names(part.name)
            if part.coding == "curves"
            else self.names(part.columns)
            for part in parts
        }

    def design(self, column: Hashable, designs: Mapping[Hashable, Floats]) -> Floats:
        """The products of an interaction's factors, in the order of `names`."""
        if (cells := self.cells.get(column)) is None:
            return designs[column]
        factors, product = self.spec.formula.factors([column]), np.ones(())
        for name, levels in zip(factors, np.reshape(cells, (-1, len(factors))).T, strict=True):
            design = designs[name]
            if isinstance(self.codings[name], Levels):
                design = np.vstack([1 - design.sum(axis=0), design])
            product = product * design[levels.astype(int)]
        return product

    def input_curves(
        self, frame: pd.DataFrame, curve: Ints, time: Floats | None = None
    ) -> dict[Hashable, InputCurve]:
        """The input curves of `lagged` and `ff`. The table needs no other covariates."""
        columns, formula = self.spec.coded_as("curves"), self.spec.formula
        wanted = {
            name: expression for name, expression in formula.expressions.items() if name in columns
        }
        derived = replace(formula, expressions=wanted).derive(frame)
        values = {column: self.codings[column].design(derived[column])[0] for column in columns}
        if time is None:
            time = self.time.read(frame[self.spec.time])
            for column, by_row in values.items():
                warn_of_ties(column, curve, time, by_row)
        return {column: InputCurve.of(curve, time, by_row) for column, by_row in values.items()}

    def encode_unlabelled(
        self, frame: pd.DataFrame, members: Ints, inputs: Mapping[Hashable, InputCurve]
    ) -> Rows:
        """Complete rows of covariates alone, as those of one curve, and of new crossed levels.

        Each row reads the input curves that have the number of its entry of `members`.
        """
        spec, windows = replace(self.spec, missing="raise"), replace(self.windows, known=inputs)
        return replace(self, spec=spec, windows=windows).encode(frame, False, members).rows

    def knowing(self, frame: pd.DataFrame) -> "Encoder":
        """The same coding, with this table's new labels, curves' means and input curves."""
        levels = {column: known.with_table(frame) for column, known in self.levels.items()}
        coder = replace(self, groups=self.groups.with_table(frame), levels=levels)
        if self.spec.formula.curve_means:
            tables = (*(table for table in self.later_tables if table is not frame), frame)
            spec = replace(self.spec, formula=self.spec.formula.with_new_curves(tables))
            coder = replace(coder, spec=spec, later_tables=tables)
        # An input curve may be derived from a mean that this table has just changed.
        for table in (coder.later_tables or [frame]) if self.windows else ():
            inputs = coder.input_curves(table, coder.groups.curve_of_rows(table))
            coder = replace(coder, windows=coder.windows.knowing(inputs))
        return coder

    def encode(
        self, frame: pd.DataFrame, with_response: bool, members: Ints | None = None
    ) -> Encoded:
        """Code a table's rows, checking missing covariates and the support of the response."""
        spec, size, labelled = self.spec, len(frame), members is None
        require_memory(
            2 * size * (4 + len(self.names([*spec.factors, *spec.formula.interactions]))),
            f"The design of {size:,} rows",
            "Use covariates with fewer levels, or pass the table as a Dask DataFrame.",
        )
        y = self.response.read(frame[spec.response]) if with_response else np.full(size, np.nan)
        is_weighted = with_response and spec.weights is not None and spec.weights in frame
        has_response, weights = ~np.isnan(y), np.ones(size)
        if is_weighted:
            weights = read_weights(frame[spec.weights], has_response) / self.weight_unit
            y = np.where(weights > 0, y, np.nan)
        # A row with no response cannot harm the fit, whatever else it lacks.
        needed = ~np.isnan(y) if with_response else ~empty_rows(frame)
        derived = spec.formula.derive(frame)
        designs = {
            column: coding.design(derived[column]) for column, coding in self.codings.items()
        }
        labels = [*self.groups.columns, *self.levels] * labelled
        gaps = {column: frame[column].isna().to_numpy() for column in labels}
        gaps |= {column: ~np.isfinite(design).all(axis=0) for column, design in designs.items()}
        for column in set(spec.coded_as("curves")) - set(spec.read_by_row):
            # An input curve may have been measured at other times than the response.
            gaps[column] = np.isinf(designs[column][0])
        incomplete = np.zeros(size, dtype=bool)
        for column, gap in gaps.items():
            self._check_gap(derived[column], gap & needed)
            incomplete |= gap
        curve = self.groups.curve_of_rows(frame) if labelled else np.zeros(size, dtype=np.int32)
        time, empty = designs[spec.time][0], np.empty((0, size))

        def coded(part: RowData) -> Floats:
            if part.coding == "groups":
                codes = np.empty((len(part.columns), size), dtype=np.int32)
                for row, known in zip(codes, (self.levels[c] for c in part.columns), strict=True):
                    row[:] = known.curve_of_rows(frame) if labelled else len(known.curves)
                return codes
            if part.coding == "curves":
                read = self.windows.read(part.name, curve if members is None else members, time)
                for window, sums in read:
                    unknown, wanted = np.isnan(sums[0]), needed & ~incomplete
                    check_known(
                        window, unknown, wanted, frame[spec.time], with_response, spec.missing
                    )
                    incomplete[unknown] = True
                return np.vstack([empty, *(sums for _, sums in read)])
            origins = self.origins if part.name in ("varying", "linear") else {}
            shifted = designs | {name: x.shifted(designs) for name, x in origins.items()}
            parts = [self.design(column, shifted) for column in part.columns]
            return parts[0] if len(parts) == 1 else np.vstack([empty, *parts])

        data = {part.name: coded(part) for part in spec.row_data}
        if spec.censored is not None:
            status = (
                read_status(frame[spec.censored], has_response) if with_response else np.zeros(size)
            )
            data["censored"] = status[None]
        if spec.cluster:
            slopes = (data["random"] - self.random_origin) / self.random_unit
            data["random"] = np.vstack([np.ones(size), slopes])
        block = self.groups.block_of_curve[curve] if spec.cluster else curve
        if is_weighted:
            unit = "cluster" if spec.cluster else "curve"
            check_constant(frame[spec.weights], weights, block, has_response & ~incomplete, unit)
        if spec.weights is not None or self.tempering != 1:
            data["weights"] = self.tempering * weights[None]
        if self.part or isinstance(spec.family, Hurdle):
            # Any part's rows can then stand for the other's, and for the response itself.
            data |= {"amount": np.nan_to_num(y)[None], "offset of amount": data["offset"]}
        if self.part:
            y = np.where(y == 0, *((1.0, 0 * y) if self.part == "zero" else (np.nan, y)))
        if self.part == "zero":
            # An offset scales the amount, as an exposure does. It is no log odds of a zero.
            data["offset"] = 0 * data["offset"]
        rows = Rows(y, time, curve, block, data)
        self._check_support(frame, rows, ~incomplete)
        if not incomplete.any():
            return Encoded(frame, rows, None)
        kept = np.flatnonzero(~incomplete)
        return Encoded(frame, rows.take(kept), kept)

    def measured(self, encoded: Encoded) -> Rows:
        """The rows from which the defaults are learnt."""
        return encoded.fitted.repeated() if self.repeats_blocks else encoded.fitted

    def _check_gap(self, column: pd.Series, gap: Flags) -> None:
        if self.spec.missing == "raise" and gap.any():
            raise DataError(
                f"Column {column.name!r} must be complete, but {rows_do(gap, 'has', 'have')} a "
                f"missing or infinite value ({where(column, gap)}). Fill the gaps, or give the "
                "model missing='drop' to leave such rows out."
            )

    def _check_support(self, frame: pd.DataFrame, rows: Rows, complete: Flags) -> None:
        spec, family = self.spec, self.spec.family
        data = family._data_of(rows)
        for needed, column in spec.family_columns.items():
            if (bad := complete & ~needed.is_valid(data[needed.keyword])).any():
                raise DataError(
                    f"Column {column!r} must hold {needed.support}, but {rows_do(bad)} "
                    f"not ({where(frame[column], bad)}). Correct those rows, or remove them."
                )
        used = complete & rows.observed
        if not used.any():
            return
        with np.errstate(invalid="ignore"):
            bad = used & ~(np.isfinite(rows.y) & family.is_valid(rows.y, **data))
        if bad.any():
            bound = "".join(f" (column {column!r})" for column in spec.family_columns.values())
            raise DataError(
                f"Column {spec.response!r} must hold {family.support}{bound} for the {family.name} "
                f"family, but {rows_do(bad)} not ({where(frame[spec.response], bad)}). If that "
                f"marks a missing value, replace it with NaN; otherwise {family._remedy}."
            )
