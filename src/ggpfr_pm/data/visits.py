"""A time that is given as ordered labels, such as "Baseline" < "Week 4" < "Week 12"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import Label, Numbers, check_distinct, factorize, kind_of, plain, where
from ggpfr_pm.data.dates import parse_iso
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import DataError, listing


@dataclass(frozen=True)
class Visits(Numbers):
    """Each label counts as its position among the column's categories."""

    kind: str = "visits"
    labels: tuple[Label, ...] = ()

    @classmethod
    def find(cls, column: pd.Series) -> "Visits | None":
        """None unless the column is a categorical of text. ISO dates count as dates."""
        if not isinstance(column.dtype, pd.CategoricalDtype) or kind_of(column) != "text":
            return None
        if parse_iso(factorize(column)[1])[0].notna().any():
            return None
        labels = tuple(map(plain, column.cat.categories))
        if not column.cat.ordered:
            raise DataError(
                f"The time {column.name!r} holds the labels {listing(labels)}, whose order is not "
                "known. Give it with pd.Categorical(..., categories=[first, ..., last], "
                "ordered=True), or convert them to numbers."
            )
        check_distinct(column.name, labels, ignore_case=True)
        return cls(column.name, labels=labels)

    def read(self, column: pd.Series) -> Floats:
        codes, labels = factorize(column)
        known = {label: float(i) for i, label in enumerate(self.labels)}
        positions = np.array([*(known.get(label, -1.0) for label in labels), np.nan])[codes]
        if (unknown := positions < 0).any():
            raise DataError(
                f"The time {self.column!r} has a visit that the model does not know "
                f"({where(column, unknown)}). Use one of {listing(self.labels)}."
            )
        return positions

    def restore(self, values: Floats) -> pd.Index:
        """The nearest labels."""
        codes = np.clip(np.round(values), 0, len(self.labels) - 1).astype(int)
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, self.labels, ordered=True))
