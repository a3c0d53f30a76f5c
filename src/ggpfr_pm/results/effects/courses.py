"""A covariate that moves within curves, at any time: between a curve's rows, and after its last.

- A function of the time, such as "after the baseline", is that function for every curve.
- A measurement follows its curve's rows, and the trend of all curves where it has none. So the
  age at a visit goes on rising after a patient has left.
- A label or a dose has the value of the curve's nearest row. After the last, it follows a *donor*:
  a like curve that had the same value then, and was followed for longer.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ggpfr_pm.data.columns import Numbers, factorize, kind_of
from ggpfr_pm.support.arrays import Flags, Floats, Ints

# A column of numbers with more values than this is a measurement, and not a set of groups.
MOST_LEVELS = 12
# A trend has this number of knots, unless the curves share their times, which are then its knots.
_KNOTS = 20
# The time explains a column if it misses by less than this share of the column's sd. That allows
# for rounding, and for a smooth function's bend between neighbouring times.
_EXACT = 0.01
# At irregular times, the `_NEIGHBOURS` rows nearest in time vote on a row's label. The label is a
# function of the time if the vote errs at most `_MOST_STRAYS` as often as the commonest label does.
_NEIGHBOURS, _MOST_STRAYS = 11, 0.1
_MOST_DONORS = 200


@dataclass(frozen=True)
class Tracks:
    """The curves' rows, in order of curve and time. No curve has a time twice."""

    curve: Ints
    time: Floats

    @property
    def same_curve(self) -> Flags:
        """For each row but the first, whether it continues the one before."""
        return self.curve[1:] == self.curve[:-1]

    @property
    def ends(self) -> Floats:
        return self.time[np.append(~self.same_curve, True)]

    def nearest(self, times: Floats) -> Ints:
        before, after, share = self.around(times)
        return np.where(share > 0.5, after, before)

    def around(self, times: Floats) -> tuple[Ints, Ints, Floats]:
        """By time and curve: the rows before and after, and the share of the way between them."""
        distinct, curves = np.unique(self.time), np.arange(self.curve[-1] + 1)
        width = len(distinct) + 1
        keys = self.curve * width + np.searchsorted(distinct, self.time, "right")
        wanted = curves * width + np.searchsorted(distinct, times, "right")[:, None]
        first, last = np.searchsorted(self.curve, [curves, curves + 1]) - [[0], [1]]
        after = np.searchsorted(keys, wanted, "right")
        before, after = np.clip(after - 1, first, last), np.clip(after, first, last)
        step = np.where(after > before, self.time[after] - self.time[before], np.inf)
        return before, after, (times[:, None] - self.time[before]) / step


@dataclass(frozen=True)
class Trend:
    """Straight lines through the changes within curves, so that dropout does not bend it."""

    knots: Floats
    levels: Floats

    @classmethod
    def of(cls, tracks: Tracks, x: Floats) -> "Trend":
        """One line, unless BIC prefers several. Their noise would show in the average."""
        knots, count = np.unique(tracks.time), tracks.same_curve.sum()
        if 3 * len(knots) > len(x) and len(knots) > _KNOTS:
            knots = np.unique(np.quantile(tracks.time, np.linspace(0, 1, _KNOTS)))

        def bic(trend: Trend) -> float:
            left = np.diff(x - trend(tracks.time))[tracks.same_curve]
            return count * np.log(left @ left + 1e-12 * x.var()) + np.log(count) * len(trend.knots)

        return min((cls._through(chosen, tracks, x) for chosen in (knots[[0, -1]], knots)), key=bic)

    @classmethod
    def _through(cls, knots: Floats, tracks: Tracks, x: Floats) -> "Trend":
        place = np.interp(tracks.time, knots, np.arange(len(knots)))
        left, rows = np.minimum(place.astype(int), len(knots) - 2), np.arange(len(x))
        entries = np.append(1 - (place - left), place - left)
        basis = sparse.csr_array((entries, (np.tile(rows, 2), np.append(left, left + 1))))
        steps = (basis[1:] - basis[:-1])[np.flatnonzero(tracks.same_curve)]
        # A faint penalty on changes of slope bridges any stretch that no curve spans.
        unit = sparse.csr_array(sparse.identity(len(knots)))
        slopes = (unit[1:] - unit[:-1]) * (np.diff(knots).min() / np.diff(knots))[:, None]
        bends = sparse.csr_array(slopes)[1:] - sparse.csr_array(slopes)[:-1]
        normal = sparse.csc_array(steps.T @ steps + 1e-6 * bends.T @ bends)[1:, 1:]
        levels = spsolve(normal, (steps.T @ np.diff(x)[tracks.same_curve])[1:])
        return cls(knots, np.append(0.0, levels))

    def __call__(self, time: Floats) -> Floats:
        """Beyond the knots the outer lines go on."""
        left = np.clip(np.searchsorted(self.knots, time) - 1, 0, len(self.knots) - 2)
        slopes = np.diff(self.levels) / np.diff(self.knots)
        return self.levels[left] + slopes[left] * (time - self.knots[left])


def _is_function_of_time(tracks: Tracks, x: Floats, is_number: bool) -> bool:
    """Rows at one time must agree. Where few share a time, all the rows in order of time must
    change no more than one curve does, or lie on a smooth line."""
    order, rounding = np.argsort(tracks.time, kind="stable"), 1e-9 * np.ptp(x)
    time, pooled = tracks.time[order], x[order]
    is_tie, changes = np.diff(time) == 0, np.abs(np.diff(pooled))
    if (changes[is_tie] > rounding).any():
        return False
    steps = np.abs(np.diff(x)) * tracks.same_curve
    by_curve = np.bincount(tracks.curve[1:], steps if is_number else steps > 0)
    # The sum may differ by rounding, or by the ends that no single curve reaches.
    is_calm = (changes if is_number else changes > 0).sum() < 1.5 * by_curve.max()
    if is_tie.mean() >= 0.5 or (is_calm and np.mean(by_curve > 0) > 0.1):
        return True
    time, first = np.unique(time, return_index=True)
    if not is_number or len(time) <= _KNOTS:
        return False
    missed = np.interp(time[1:-1:2], time[::2], pooled[first][::2]) - pooled[first][1:-1:2]
    return bool(
        np.quantile(np.abs(missed), 0.9) < _EXACT * x.std() and steps[tracks.same_curve].all()
    )


def _by_majority(tracks: Tracks, codes: Ints) -> Ints | None:
    """For each row, the place of a row that has the commonest label near its time.

    This serves labels at irregular times, such as the names of visits with windows. It gives None
    if too many rows are outvoted, or if the curves share their times.
    """
    if 2 * len(codes) > len(np.unique(tracks.time)) * (tracks.curve[-1] + 1):
        return None
    # Ties are shuffled, as neighbouring curves are often alike.
    order = np.lexsort([np.random.default_rng(0).permutation(len(codes)), tracks.time])
    padded = np.pad(order, _NEIGHBOURS // 2, mode="reflect")
    near = np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS)
    votes = np.sum(codes[near][:, :, None] == codes[near][:, None], axis=2)
    chosen = np.empty(len(order), dtype=int)
    chosen[order] = near[np.arange(len(near)), votes.argmax(axis=1)]
    n_strays, n_others = np.sum(codes[chosen] != codes), len(codes) - np.bincount(codes).max()
    return chosen if n_strays <= _MOST_STRAYS * n_others else None


def _donors(tracks: Tracks, codes: Ints, strata: Ints) -> Ints:
    """For each track, one of its stratum that shows how it would have gone on; or else itself."""
    ends, last = tracks.ends, codes[np.append(~tracks.same_curve, True)]
    donors = np.arange(len(ends))
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        longest = np.sort(members[np.argsort(-ends[members], kind="stable")[:_MOST_DONORS]])
        rows = np.flatnonzero(np.isin(tracks.curve, longest))
        early = members[ends[members] < ends[longest].max()]
        pool = Tracks(np.searchsorted(longest, tracks.curve[rows]), tracks.time[rows])
        is_fit = codes[rows][pool.nearest(ends[early])] == last[early, None]
        is_fit &= ends[longest] > ends[early, None]
        # They take turns, so that the shares of the labels carry over.
        turn = np.arange(len(early)) % np.maximum(is_fit.sum(axis=1), 1)
        chosen = longest[np.argmax(is_fit.cumsum(axis=1) > turn[:, None], axis=1)]
        donors[early] = np.where(is_fit.any(axis=1), chosen, early)
    return donors


@dataclass(frozen=True)
class Course:
    tracks: Tracks
    values: pd.Series
    coding: Numbers | None = None
    """None for a label. A column that has a coding is read as numbers, and interpolated."""
    trend: Trend | None = None
    is_shared: bool = False
    """Whether it is a function of the time, whose one track then serves every curve."""
    is_exact: bool = False
    """Whether the time alone moves it, as it does an age."""
    donors: Ints | None = None

    @classmethod
    def of(cls, tracks: Tracks, values: pd.Series, is_factor: bool, strata: Ints) -> "Course":
        """Tracks are alike if they have the same entry of `strata`."""
        codes, labels = factorize(values)
        is_label = is_factor or isinstance(values.dtype, pd.CategoricalDtype) or len(labels) <= 2
        coding = None if is_label or kind_of(values) == "text" else Numbers.learn(values)
        x = coding.read(values) if coding else 1.0 * codes
        is_function = _is_function_of_time(tracks, x, coding is not None)
        may_stray = not is_function and (coding is None or len(labels) <= MOST_LEVELS)
        if may_stray and (majority := _by_majority(tracks, codes)) is not None:
            is_function, values = True, values.iloc[majority]
        if is_function:
            time, first = np.unique(tracks.time, return_index=True)
            one = Tracks(np.zeros(len(time), dtype=int), time)
            return cls(one, values.iloc[first], coding, is_shared=True, is_exact=True)
        if coding is None:
            return cls(tracks, values, donors=_donors(tracks, codes, strata))
        trend = Trend.of(tracks, x)
        is_exact = cls(tracks, values, coding, trend).explains(tracks, values)
        if not is_exact and len(labels) <= MOST_LEVELS:
            return cls(tracks, values, donors=_donors(tracks, codes, strata))
        return cls(tracks, values, coding, trend, is_exact=is_exact)

    def explains(self, tracks: Tracks, values: pd.Series) -> bool:
        """Whether these values, perhaps of another table, move just as the time moves this one."""
        if self.is_shared:
            expected = self.at(tracks.time)
            if self.coding is None:
                is_stray = expected.to_numpy(object) != values.to_numpy(object)
                return bool(is_stray.mean() <= _MOST_STRAYS)
            misses = self.coding.read(expected) - self.coding.read(values)
            size = self.coding.read(self.values).std()
        else:
            assert self.coding and self.trend
            misses = np.diff(self.coding.read(values) - self.trend(tracks.time))[tracks.same_curve]
            size = np.ptp(self.trend.levels)
        return bool(np.abs(misses).max(initial=0.0) <= _EXACT * size)

    def _rows_of_labels(self, times: Floats) -> Ints:
        nearest, ends = self.tracks.nearest(times), self.tracks.ends
        source = np.broadcast_to(np.arange(len(ends)), nearest.shape)
        while self.donors is not None:
            further = np.where(times[:, None] > ends[source], self.donors[source], source)
            if np.array_equal(further, source):
                break
            source = further
        return np.take_along_axis(nearest, source, axis=1)

    def at(self, times: Floats) -> pd.Series:
        """Every track at the first time, then at the second, and so on."""
        if self.coding is None:
            return self.values.iloc[self._rows_of_labels(times).ravel()].reset_index(drop=True)
        before, after, share = self.tracks.around(times)
        x = self.coding.read(self.values)
        level = x - self.trend(self.tracks.time) if self.trend else x
        # Between values that have little in common, a blend would vary less than either.
        is_rough = np.diff(level)[self.tracks.same_curve] ** 2 > level.var()
        if not self.is_exact and 3 * is_rough.sum() > len(is_rough):
            share = np.round(share)
        found = (1 - share) * level[before] + share * level[after]
        found += self.trend(times)[:, None] if self.trend else 0.0
        # A guess must not leave the column's range, where its log may not exist.
        found = found if self.is_exact else np.clip(found, x.min(), x.max())
        return pd.Series(self.coding.restore(found.ravel()))
