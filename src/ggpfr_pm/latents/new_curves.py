"""The prior and the expectation of a model's rows: with one eta, a hurdle's two, or classes."""

import numpy as np

from ggpfr_pm.blocks.class_chunks import has_unseen_classes
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.latents.classes import ClassExpectation, ClassPrior
from ggpfr_pm.latents.expectation import Expectation
from ggpfr_pm.latents.hurdle import HurdleExpectation, HurdlePrior
from ggpfr_pm.latents.prior import RowPrior
from ggpfr_pm.support.rows import Rows


def prior_of(structure: Structure, rows: Rows) -> RowPrior:
    if has_unseen_classes(structure, rows):
        return ClassPrior(structure, rows)
    return (HurdlePrior if isinstance(structure.family, Hurdle) else RowPrior)(structure, rows)


def expectation_of(structure: Structure, rows: Rows, largest: float = np.inf) -> Expectation:
    if has_unseen_classes(structure, rows):
        return ClassExpectation(structure, rows, largest)
    kind = HurdleExpectation if isinstance(structure.family, Hurdle) else Expectation
    return kind(structure, rows, largest)
