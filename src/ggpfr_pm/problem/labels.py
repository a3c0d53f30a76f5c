"""The labels whose effect a model estimates, such as a trial's arms."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.summary import TableSummary
from ggpfr_pm.support.arrays import Ints
from ggpfr_pm.terms.registry import TERMS

# Each dummy variable costs a fit two more parameters, and a test one more comparison.
_MOST_DUMMIES = 6


@dataclass(frozen=True)
class Label:
    """A covariate of a few levels, whose dummy variables are ``rows.data[part][places]``."""

    column: Hashable
    part: str
    places: Ints


def estimated_labels(encoder: Encoder, summary: TableSummary) -> list[Label]:
    """Text, categories and numbers of two values, in the order of the terms, as far as they fit
    into `_MOST_DUMMIES`. Interactions, and functions of the time, are left out."""
    spec, labels, room = encoder.spec, [], _MOST_DUMMIES
    for kind in (kind for kind in TERMS if kind.coding == "effects"):
        is_indicator, first = summary.moments[kind.argument].is_indicator, 0
        for column in kind.columns_of(spec.terms[kind.argument]):
            places = first + np.arange(len(encoder.names([column])))
            first += len(places)
            is_plain = spec.formula.factors([column]) == [column]
            is_plain &= spec.time not in spec.formula.sources([column])
            if is_plain and 0 < len(places) <= room and is_indicator[places].all():
                labels.append(Label(column, kind.argument, places))
                room -= len(places)
    return labels
