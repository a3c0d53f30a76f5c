"""The labels whose effect a model estimates, such as a trial's arms."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.data.columns import Levels
from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.support.arrays import Ints
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS_BY
from ggpfr_pm.terms.registry import TERMS


@dataclass(frozen=True)
class Label:
    """A covariate of a few levels, whose dummy variables are ``rows.data[part][places]``."""

    column: Hashable
    part: str
    places: Ints
    moments: Moments
    """The moments of all of ``rows.data[part]``."""

    def levels(self, rows: Rows) -> Ints:
        """0 for the reference level, and otherwise the number of the dummy variable that is on."""
        is_on = rows.data[self.part][self.places] > self.moments.low[self.places, None]
        return (1 + np.arange(len(self.places))) @ is_on

    def describe(self, encoder: Encoder, level: int) -> str:
        coding = encoder.codings[self.column]
        if isinstance(coding, Levels):
            return f"{self.column} = {coding.levels[level]}"
        value = (self.moments.high if level else self.moments.low)[self.places[0]]
        return f"{self.column} = {coding.describe(value)}"


def estimated_labels(
    encoder: Encoder, summary: TableSummary, most_dummies: int, of_classes: bool = False
) -> list[Label]:
    """Text, categories and numbers of two values, the fewest levels first, as far as they fit into
    `most_dummies` dummy variables. Interactions, and functions of the time, are left out.
    `of_classes` adds those that set the shares of classes."""
    spec, labels = encoder.spec, list[Label]()
    parts = [kind.argument for kind in TERMS if kind.coding == "effects"]
    for part in parts + [CLASS_BY] * (of_classes and spec.has_classes):
        moments = summary.moments[part]
        for column, places in encoder.places(spec.terms[part]):
            is_plain = spec.formula.factors([column]) == [column]
            is_plain &= spec.time not in spec.formula.sources([column])
            is_plain &= part != CLASS_BY or all(label.column != column for label in labels)
            if is_plain and len(places) and moments.is_indicator[places].all():
                labels.append(Label(column, part, places, moments))
    labels.sort(key=lambda label: len(label.places))
    totals = np.cumsum([len(label.places) for label in labels])
    return labels[: np.count_nonzero(totals <= most_dummies)]


def modifiers_of(spec: Specification, column: Hashable) -> set[Hashable]:
    """The columns on which the mean lets this one's effect depend, the time among them."""
    found: set[Hashable] = {spec.time} if spec.has_classes and column in spec.class_by else set()
    for kind in (kind for kind in TERMS if kind.coding != "groups"):
        for entry in spec.terms[kind.argument]:
            if column in (sources := spec.formula.row_sources(kind.columns_of([entry]))):
                found |= {*sources, *[spec.time] * kind.changes_with_time}
    return found - {column}
