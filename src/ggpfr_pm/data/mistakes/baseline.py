"""A visit whose responses the model knows in advance, so that they have no variance."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ggpfr_pm.data.mistakes.sample import MOST_LEVELS, Sample
from ggpfr_pm.support.arrays import Floats, Ints

# Screening visits may come before the baseline.
_EARLY_TIMES = 3
# A covariate is made from the responses if it would follow their order less often by chance.
_CHANCE = 1e-6
# A flat visit has half the curves, within these limits. Fewer may agree by chance.
_FEWEST_CURVES, _ENOUGH_CURVES = 5, 20
# Of the responses' sd. A percentage of the baseline is 100 only up to rounding.
_ROUNDING = 1e-5


def _first_visits(sample: Sample) -> tuple[Ints, str]:
    """Their rows, and their name in a message."""
    is_first = sample.starts_curve[sample.starts_visit][np.cumsum(sample.starts_visit) - 1]
    return np.flatnonzero(is_first), "each curve's first visit"


def _visit_at(sample: Sample, time: float) -> tuple[Ints, str]:
    rows = np.flatnonzero(sample.time == time)
    return rows, sample.describe_time(rows[0])


def _is_transformed(x: Floats, y: Floats) -> bool:
    """Whether x rises or falls with y without exception, as a log or a rounded score does."""
    order = np.argsort(y)
    steps, is_tie = np.diff(x[order]), np.diff(y[order]) == 0
    if steps[is_tie].any() or ((steps > 0).any() and (steps < 0).any()):
        return False
    counts = np.unique(x, return_counts=True)[1]
    log_orders = gammaln(len(x) + 1) - gammaln(counts + 1).sum()
    # A few groups that lie apart, such as light and heavy animals, leave the responses a variance.
    is_fine = len(counts) > min((1 + np.sum(~is_tie)) / 2, MOST_LEVELS)
    return bool(is_fine and log_orders > -np.log(_CHANCE))


def baseline_as_covariate(sample: Sample) -> str | None:
    follows = ~sample.starts_curve[1:]
    constant = {c: x for c, x in sample.covariates.items() if not np.diff(x)[follows].any()}
    if not (constant and follows.any()):
        return None
    early = (_visit_at(sample, time) for time in np.unique(sample.time)[:_EARLY_TIMES])
    for rows, when in [*early, _first_visits(sample)]:
        rows = rows[~sample.is_censored[rows]]
        for column, x in constant.items():
            if _is_transformed(x[rows], sample.y[rows]):
                return (
                    f"Column {column!r} is the response at {when}, or a transformation of it. So "
                    "the baseline is both a covariate and a response, which the model then fits "
                    "without error, and that distorts every interval. Leave the rows of that visit "
                    f"out, or leave {column!r} out of the model."
                )
    return None


def flat_visit(sample: Sample) -> str | None:
    """Equal counts or categories are no fault, and neither are equal limits."""
    spec = sample.encoder.spec
    if spec.family.is_discrete or spec.censored is not None:
        return None
    fewest = np.clip(sample.starts_curve.sum() / 2, _FEWEST_CURVES, _ENOUGH_CURVES)
    times, counts = np.unique(sample.time[sample.starts_visit], return_counts=True)
    ends = pd.Series(sample.y).groupby(sample.time).agg(["min", "max"]).to_numpy()
    # An sd would follow a few entries in the wrong unit.
    rounding = _ROUNDING * np.quantile(np.abs(sample.y - np.median(sample.y)), 0.9)
    flat = times[(np.ptp(ends, axis=1) <= rounding) & (counts >= fewest)]
    for rows, when in [*(_visit_at(sample, time) for time in flat[:1]), _first_visits(sample)]:
        if sample.starts_visit[rows].sum() >= fewest and np.ptp(sample.y[rows]) <= rounding:
            return (
                f"All the responses at {when} are the same, as in a change from baseline. The "
                "model cannot have so little variance, so they distort it at the other times, "
                "which only robust intervals allow for. Leave those rows out."
            )
    return None
