"""A covariate that was computed from others, so that it cannot stay put when one of them is set."""

from collections.abc import Hashable

import numpy as np

from ggpfr_pm.data.mistakes.sample import MOST_LEVELS, Sample
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.names import quoted

_MOST_ROWS = 2000
# A product leaves at most this share of the sd that its factors leave. That allows for rounding.
_LEFT = 0.02


def _design(x: Floats, is_label: bool) -> Floats:
    levels = np.unique(x)
    if is_label and len(levels) <= MOST_LEVELS:
        return 1.0 * (x == levels[1:, None])
    return ((x - x.mean()) / (x.std() or 1.0))[None]


def _unexplained(targets: Floats, *designs: Floats) -> Floats:
    design = np.vstack([np.ones(targets.shape[1]), *designs]).T
    return np.std(targets.T - design @ np.linalg.lstsq(design, targets.T, rcond=None)[0], axis=0)


def computed_from(sample: Sample, column: Hashable) -> dict[Hashable, str]:
    """The covariates that are this one's product with another, or a power, root or log of it.

    Each has an example of the formula that would derive it. The factors may be shifted and scaled.
    """
    rows = np.random.default_rng(0).permutation(len(sample.y))[:_MOST_ROWS]
    values = {name: x[rows] for name, x in sample.covariates.items()}
    if column not in values or not (others := [name for name in values if name != column]):
        return {}
    x, name, time = values[column], quoted(column), sample.encoder.spec.time
    targets = np.vstack([_design(values[other], False) for other in others])
    n_values = np.array([len(set(zip(sample.curve[rows], y, strict=True))) for y in targets])
    design = _design(x, sample.holds_labels(column))
    # Each candidate has the plain columns, and those that are computed from them.
    candidates = {}
    if not sample.holds_labels(column):
        bent = [np.log(x), np.sqrt(x)] if x.min() > 0 else []
        curved = np.vstack([design**2, design**3, *(_design(f, False) for f in bent)])
        candidates[f"I({name} ** 2) or s({name})"] = design, curved
    for partner, z in (values | {time: sample.time[rows]}).items():
        if partner != column:
            factor = _design(z, partner != time and sample.holds_labels(partner))
            products = (design[:, None] * factor).reshape(-1, len(x))
            candidates[f"{name} * {quoted(partner)}"] = np.vstack([design, factor]), products
    found: dict[Hashable, str] = {}
    for example, (plain, computed) in candidates.items():
        before, after = _unexplained(targets, plain), _unexplained(targets, plain, computed)
        # Enough columns would fit anything.
        is_telling = (before > 1e-8) & (n_values >= 2 * (1 + len(plain) + len(computed)))
        for i in np.flatnonzero(is_telling & (after < _LEFT * before)):
            found.setdefault(others[i], example)
    return found
