"""Classes that the data do not need: empty ones, those of a few curves, and twins.

A mixture always finds as many classes as it is asked for. So the two that are most alike are
merged, and that smaller model is fitted too. If it has the better BIC, they are twins. If not,
they must still beat a normal spread between them: see `spread.py`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ggpfr_pm.blocks.class_chunks import ClassChunk
from ggpfr_pm.estimation.classes.spread import best_rival
from ggpfr_pm.estimation.smoothing import effective_dimensions
from ggpfr_pm.estimation.surface import Summit, Surface
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH, LatentModel
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.classes import Classes

# At these log odds a class holds no curve.
_ABSENT = -20.0
# Fewer curves than this say next to nothing of their class's mean.
_FEWEST_CURVES = 5
# A spread of this share of the distance between two classes is as good as none.
_NO_SPREAD = 0.05
Merge = Callable[[Surface, Floats], Summit]


def _sums(warm: WarmChunk, values: Values, method: Method) -> Floats:
    chunk = warm.chunk
    assert isinstance(chunk, ClassChunk)
    state = method.gaussian(LatentModel(chunk, values, SEARCH), warm.sites)
    shares = np.exp(chunk.classes.log_shares(values, chunk.class_design))
    return np.array([chunk.total(shares), np.asarray(state.memberships.probabilities).sum(axis=1)])


@dataclass(frozen=True)
class Census:
    """Of each class."""

    shares: Floats
    n_curves: Floats
    """The sum of the curves' probabilities of being in it."""

    @classmethod
    def at(cls, peak: Summit) -> Self:
        objective, method = peak.surface.objective, peak.surface.method.gaussian_method
        parts = objective.workers.run(_sums, objective.space.values(peak.parameters), method)
        shares, n_curves = np.sum(parts, axis=0)
        return cls(shares / shares.sum(), n_curves)


def _holding_shares(surface: Surface, at: Floats) -> Surface:
    coordinates = surface.coordinates
    return replace(
        surface, coordinates=coordinates.holding(coordinates.with_role("membership"), at)
    )


def only_first_class(surface: Surface, classes: Classes) -> Surface:
    """The surface of the model without classes."""
    space, coordinates = surface.objective.space, surface.coordinates
    values = space.values(coordinates.origin)
    logits = 0 * classes.all_logits(values)
    logits[1:, 0] = _ABSENT
    point = space.point(classes.with_classes(values, classes.curves(values), logits))
    return _holding_shares(surface, coordinates.of(point))


def _merged(peak: Summit, classes: Classes, shares: Floats, pair: tuple[int, int]) -> Floats:
    """The coordinates at which the last class is absent, and one class stands for the pair."""
    space, places = peak.surface.objective.space, list(pair)
    values, weights = space.values(peak.parameters), shares[places] / shares[places].sum()
    curves, logits = classes.curves(values), classes.all_logits(values)
    both = np.logaddexp(*logits[places, 0])
    curves[places], logits[places] = weights @ curves[places], weights @ logits[places]
    logits[places, 0] = both, both + _ABSENT
    order = [k for k in range(classes.count) if k != pair[1]] + [pair[1]]
    point = space.point(classes.with_classes(values, curves[order], logits[order]))
    return peak.surface.coordinates.of(point)


def _bic(surface: Surface, at: Floats, n_others: int) -> float:
    """Up to a constant. `n_others` are the parameters that the mean's information does not show."""
    totals = surface.evaluate(at, with_information=True).totals
    objective, point = surface.objective, surface.point(at)
    if objective.space.penalties:
        information = objective.space.on_free_scale(totals.information, point)
        n_others += effective_dimensions(information, objective.prior_precision(point)).sum()
    return float(n_others * np.log(totals.n_blocks) - 2 * totals.log_z)


def _twins(
    peak: Summit, classes: Classes, shares: Floats, merge: Merge
) -> tuple[tuple[int, int], float]:
    """The pair that is most alike, and by how much merging it lowers BIC."""
    surface = replace(peak.surface, method=peak.surface.method.gaussian_method)
    pairs = itertools.combinations(range(classes.count), 2)
    starts = {pair: _merged(peak, classes, shares, pair) for pair in pairs}
    pair = max(starts, key=lambda pair: surface.evaluate(starts[pair]).totals.log_z)
    smaller = merge(_holding_shares(surface, starts[pair]), starts[pair])
    values, is_penalised = (
        surface.objective.space.values(peak.parameters),
        surface.objective.space.penalties,
    )
    size = classes.all_logits(values).shape[1] + (0 if is_penalised else values["beta"].shape[1])
    if not np.isfinite(smaller.value):
        return pair, -np.inf
    return pair, _bic(surface, peak.point, size) - _bic(smaller.surface, smaller.point, 0)


def _continuum(peak: Summit, classes: Classes) -> list[str]:
    """The rival borrows all its estimates from the classes, so they must beat it by what BIC asks
    of two parameters."""
    if not (rival := best_rival(peak, classes, -np.log(peak.last.totals.n_blocks))):
        return []
    (first, second), gain = rival.pair, rival.gain
    logits = classes.all_logits(peak.surface.objective.space.values(peak.parameters))
    if logits.shape[1] > 1 and rival.sd < _NO_SPREAD:
        return [
            f"Classes {first} and {second} are no unseen kinds of curve: the covariates of "
            "class_by explain their difference by themselves. Put those into varying(), and "
            "leave out classes."
        ]
    verdict = f"better, by {gain:.0f} in log-likelihood" if gain > 1 else "about as well"
    return [
        f"Classes {first} and {second} may be two ends of a continuum, and not two kinds of curve: "
        f"a normal spread between their means fits {verdict}. So do not report them as kinds. Use "
        "the default kernel of gg.fit, and let gg.select(model, classes=[1, 2, 3]) choose."
    ]


def warnings(peak: Summit, classes: Classes, merge: Merge | None) -> list[str]:
    """`merge` searches from a start. Without it the classes are the user's, and none is a twin."""
    census, found = Census.at(peak), []
    fewer = f"Use classes={classes.count - 1}, or compare several numbers with gg.select."
    for k, count in enumerate(census.n_curves):
        if count < 0.5:
            found.append(f"Class {k} is empty: no curve belongs to it. {fewer}")
        elif count < _FEWEST_CURVES - 0.5:
            found.append(
                f"Class {k} holds only about {count:.0f} of the curves, which are too few for its "
                "share or its curve to be reported. They may be outliers or errors, and "
                f"memberships() shows which they are. {fewer}"
            )
    if merge is None or census.n_curves.min() < 0.5:
        return found
    # What a sample of the curves shows to be two classes, all of them show more clearly.
    if (sample := peak.surface.objective.sample()) is not None:
        few = replace(peak, surface=replace(peak.surface, objective=sample))
        if _twins(few, classes, census.shares, merge)[1] < 0:
            return found + _continuum(peak, classes)
    (first, second), gain = _twins(peak, classes, census.shares, merge)
    if gain < 0:
        return found + _continuum(peak, classes)
    return [
        *found,
        f"Class {second} is the twin of class {first}: the data do not tell them apart, and with "
        f"the two merged BIC is {gain:.1f} lower. So do not report them. {fewer}",
    ]
