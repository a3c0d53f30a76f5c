"""The search for a model with classes, whose likelihood has many peaks."""

from dataclasses import dataclass, field, replace

import numpy as np

from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.estimation.classes import needless
from ggpfr_pm.estimation.classes.starts import distinct_starts
from ggpfr_pm.estimation.estimate import Estimate
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.estimation.surface import Summit, Surface
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.terms.classes import LOGITS, Classes

# So many starts are searched for each class; and up to twice as many, until two have reached the
# best peak.
_STARTS_A_CLASS = 3
# They are searched to the first gain, and have reached one peak if they are within the second.
_ROUGH_GAIN, _SAME_PEAK = 2e-3, 0.1
# While the starts compete, the log smoothing variances are at least this far above typical. A fit
# of one class says nothing of how the classes' differences bend.
_LEAST_SMOOTHING = 1.0


@dataclass(frozen=True)
class ClassSearch(Search):
    classes: Classes
    near: Values | None = None
    """Values at which to start, and whose numbering of the classes to keep."""
    is_judged: bool = True
    """Whether to look for needless classes."""
    _peaks: list[tuple[float, int]] = field(default_factory=list)
    """The height that each start reached, and the number of seeds that led to that start."""

    def _first_search(self, surface: Surface) -> tuple[Floats, Summit]:
        space, coordinates = surface.objective.space, surface.coordinates
        if self.near is not None:
            at = coordinates.of(point := space.point(self.near))
            return at, self.maximise(replace(surface, held=point), at)
        if not {"beta", LOGITS} <= set(space.names):
            return self._with_fixed_part(surface)
        one_class = needless.only_first_class(surface, self.classes)
        _, one = super()._first_search(one_class)
        least = np.maximum(one.parameters, space.centre + _LEAST_SMOOTHING)
        point = np.where(space.where(lambda p: p.name == "beta_variance"), least, one.parameters)
        surface, found = replace(surface, held=point), list[tuple[Floats, Summit]]()
        starts = distinct_starts(surface.objective, self.classes, point, one.last.totals.n_blocks)
        usual = _STARTS_A_CLASS * self.classes.count
        for start in starts[: 2 * usual]:
            at = coordinates.of(start.point)
            found.append(
                (at, peak := self.maximise(surface, at, is_final=True, tolerance=_ROUGH_GAIN))
            )
            self._peaks.append((peak.value, start.n_seeds))
            heights = np.array([height for height, _ in self._peaks])
            if len(found) >= usual and np.sum(heights > heights.max() - _SAME_PEAK) > 1:
                break
        at, best = max(found, key=lambda pair: pair[1].value)
        # The warm starts are those of the last search, so the best one's last pass is repeated.
        return at, self.maximise(surface, best.point, best.curvature)

    def _with_fixed_part(self, surface: Surface) -> tuple[Floats, Summit]:
        """Fixed curves need no starts. Under fixed shares the classes begin at spaced levels."""
        space, coordinates = surface.objective.space, surface.coordinates
        if "beta" not in space.names:
            return super()._first_search(surface)
        values, found = space.values(coordinates.origin), []
        steps = np.linspace(-1, 1, self.classes.count)[:, None] * space.typical_change[0] / 2
        for shifts in (steps, -steps):
            parts = self.classes.curves(values) + shifts, self.classes.all_logits(values)
            at = coordinates.of(space.point(self.classes.with_classes(values, *parts)))
            found.append((at, self.maximise(surface, at)))
        return max(found, key=lambda pair: pair[1].value)

    def _other_starts(self, peak: Summit) -> list[Floats]:
        """They keep the peak's classes."""
        coordinates = peak.surface.coordinates
        is_kept = coordinates.with_role("membership") | (
            np.arange(len(peak.point)) < coordinates.n_mean
        )
        return [np.where(is_kept, peak.point, start) for start in super()._other_starts(peak)]

    def _is_symmetric(self, peak: Summit) -> bool:
        space = peak.surface.objective.space
        return self.classes.are_exchangeable(space, space.values(peak.parameters))

    def _by_falling_share(self, peak: Summit) -> Summit:
        order = np.argsort(-needless.Census.at(peak).shares, kind="stable")
        if (order == np.arange(len(order))).all():
            return peak
        coordinates, space = peak.surface.coordinates, peak.surface.objective.space

        def renumbered(at: Floats) -> Floats:
            values = self.classes.renumbered(space.values(peak.surface.point(at)), order)
            return coordinates.inverse @ (space.point(values) - coordinates.origin)

        # Renumbering is linear in the coordinates, so the curvature can be carried along.
        before = peak.point + peak.step
        at, units = renumbered(before), np.eye(len(before))
        back = np.linalg.pinv(np.transpose([renumbered(before + unit) - at for unit in units]))
        return replace(peak, point=at, curvature=back.T @ peak.curvature @ back, step=0.0)

    def _starts(self) -> str | None:
        if not self._peaks:
            return None
        heights, n_seeds = np.transpose(self._peaks)
        gaps = heights.max() - heights
        text = (
            f"{n_seeds[gaps < _SAME_PEAK].sum():.0f} of {n_seeds.sum():.0f} reached the best peak"
        )
        lower = gaps[np.isfinite(gaps) & (gaps >= _SAME_PEAK)]
        return text + (f"; the next is {lower.min():.1f} lower" if len(lower) else "")

    def estimate(self, peak: Summit) -> Estimate:
        is_symmetric, messages = np.isfinite(peak.value) and self._is_symmetric(peak), []
        if is_symmetric and self.near is None:
            peak = self._by_falling_share(peak)
        if self.is_judged and np.isfinite(peak.value):
            merge = self._merged if is_symmetric else None
            messages = needless.warnings(peak, self.classes, merge)
        return replace(super().estimate(peak), starts=self._starts(), needless_classes=messages)

    def _merged(self, surface: Surface, start: Floats) -> Summit:
        peak = self.maximise(surface, start, tolerance=5 * _ROUGH_GAIN)
        return self._smoothed(peak, tries_rough=False)


def search_for(
    structure: Structure, max_iterations: int, near: Values | None = None, is_judged: bool = True
) -> Search:
    """The last two arguments are those of `ClassSearch`, and matter only with classes."""
    if structure.classes is None:
        return Search(structure.kernel, max_iterations)
    return ClassSearch(structure.kernel, max_iterations, structure.classes, near, is_judged)
