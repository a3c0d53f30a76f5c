"""Several rows of a curve at one time, which are copies or belong to different subjects."""

import numpy as np
import pandas as pd

from ggpfr_pm.data.mistakes.sample import MOST_LEVELS, Sample
from ggpfr_pm.support.arrays import Flags
from ggpfr_pm.support.errors import listing
from ggpfr_pm.support.names import quoted

# Discrete replicates that all agree are copies if chance would do that less often than this.
_CHANCE = 1e-4
# Among true replicates, copies must outnumber the closest disagreements by this factor.
_COPIES_PER_NEAR_MISS = 5
# Two subjects under one label differ at nearly all the times that they share.
_LEAST_CLASHES = 0.75
# Neighbouring responses are compared if there are this many pairs, and they correlate this much.
_FEWEST_CHANGES, _STRONG_CORRELATION, _STRETCHES = 30, 0.4, 5


def _copies(sample: Sample) -> Flags:
    """The rows that equal the one before, unless true replicates could agree so often."""
    values, rank, counts = np.unique(sample.y, return_inverse=True, return_counts=True)
    step, is_tie = np.diff(rank, prepend=0), ~sample.starts_visit
    is_copy = is_tie & (step == 0) & ~sample.is_censored
    if (is_tie & (step > 0)).any():
        # Replicates may share a common value, such as a floor. If they agree through rounding,
        # they also often miss each other by a single step.
        is_rare = counts == 1 + np.bincount(rank, is_copy, len(values))
        n_near_misses = np.sum(is_tie & (step == 1))
        return is_copy & (np.sum(is_copy & is_rare[rank]) > _COPIES_PER_NEAR_MISS * n_near_misses)
    if not sample.encoder.spec.family.is_discrete:
        return is_copy
    # Replicates should agree about as often as a curve's successive visits do.
    stays = step[sample.starts_visit & ~sample.starts_curve] == 0
    return is_copy & (((stays.sum() + 1) / (len(stays) + 2)) ** is_copy.sum() < _CHANCE)


def repeated_rows(sample: Sample) -> str | None:
    if sample.starts_visit.all() or not (is_copy := _copies(sample)).any():
        return None
    spec = sample.encoder.spec
    return (
        f"In {is_copy.sum():,} of {len(is_copy):,} rows the curve, time and response repeat those "
        f"of another row (first: {sample.describe_visit(int(is_copy.argmax()))}), as after a merge "
        "with duplicate keys. Copies pass for measurements without noise, which distorts the "
        "variances and every interval. Unless they are true replicates, mend the merge, or call "
        f".drop_duplicates({[*spec.curve, spec.time, spec.response]!r})."
    )


def restarted_labels(sample: Sample) -> str | None:
    """Curves that have several levels of a label side by side, and not one after the other."""
    spec, visits = sample.encoder.spec, np.flatnonzero(sample.starts_visit)
    if len(visits) == len(sample.y):
        return None
    curves = np.flatnonzero(sample.starts_curve[visits])
    n_ties = np.add.reduceat(np.diff(visits, append=len(sample.y)) > 1, curves)
    for column, x in sample.covariates.items():
        is_label = sample.holds_labels(column) or len(np.unique(x)) <= MOST_LEVELS
        if column in spec.inputs or not is_label:
            continue
        low, high = np.minimum.reduceat(x, visits), np.maximum.reduceat(x, visits)
        moves = np.minimum.reduceat(low, curves) < np.maximum.reduceat(high, curves)
        is_clash = low < high
        n_clashes = np.add.reduceat(is_clash, curves)
        # A crossover may have both levels on the day of the switch. Subjects with irregular times
        # share only their first.
        is_shared = ((n_clashes > 1) | is_clash[curves]) & (n_clashes >= _LEAST_CLASHES * n_ties)
        if is_shared.sum() > max(moves.sum() / 2, 1):
            first = visits[is_clash.argmax()]
            return (
                f"{is_shared.sum():,} of {len(curves):,} curves have several values of {column!r} "
                f"at the same time (first: {sample.describe_visit(first)}). If the labels in "
                f"{listing(spec.curve)} start again in each {column!r}, different subjects are "
                f"taken for one: pass curve={[column, *spec.curve]!r}. If they are one subject, as "
                f"with two eyes or a crossover, the model may stand; or pass that and add "
                f"(1 | {':'.join(map(quoted, spec.curve))})."
            )
    return None


def interleaved_subjects(sample: Sample) -> str | None:
    """The same where the subjects share no time. A curve's next response then follows the last
    only if the label stays. Under a treatment that comes and goes it follows either way."""
    spec, follows = sample.encoder.spec, ~sample.starts_curve[1:]
    for column, x in sample.covariates.items():
        is_label = sample.holds_labels(column) or len(np.unique(x)) <= MOST_LEVELS
        changes = follows & (np.diff(x) != 0)
        if not is_label or changes.sum() < max(_FEWEST_CHANGES, sample.starts_curve.sum()):
            continue
        # Each level has its own ranks in each stretch of the time, which removes the mean curves.
        stretch = pd.qcut(sample.time, _STRETCHES, labels=False, duplicates="drop")
        groups = pd.Series(sample.y).groupby([x, np.nan_to_num(stretch)])
        ranks = ((groups.rank() - 0.5) / groups.transform("size") - 0.5).to_numpy()
        products = ranks[1:] * ranks[:-1] / max(ranks.var(), 1e-12)
        by_curve = np.bincount(
            sample.curve[1:], np.where(changes, products - products[changes].mean(), 0)
        )
        across = products[changes].mean() + 2 * np.linalg.norm(by_curve) / changes.sum()
        stays = follows & ~changes
        within = products[stays].mean() if stays.sum() >= _FEWEST_CHANGES else 0.0
        if within > _STRONG_CORRELATION and across < within / 2:
            return (
                f"{column!r} goes back and forth within curves, and a curve's responses at one of "
                f"its values are unrelated to those at another. If the labels in "
                f"{listing(spec.curve)} start again in each {column!r}, different subjects are "
                f"taken for one. Pass curve={[column, *spec.curve]!r}."
            )
    return None
