"""Intervals for averages that rest on next to no events.

Curves without events have no spread, and the log of their average has no useful error. So such an
average gets the error of the one event that might have been seen, and its interval is symmetric on
a scale with a margin beyond the bound. Both fade as exp(-events). With no events among n curves,
the 95% interval then ends near 4 / n, as the exact one does. A posterior's draws get that event
from a flat prior instead.
"""

import numpy as np

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import Uncertainty
from ggpfr_pm.uncertainty.linear import STEP, LinearUncertainty
from ggpfr_pm.uncertainty.links import Link

# In sds. This margin makes the upper limits those of Jeffreys for one event or more.
_MARGIN = 1.5


def with_unseen_events(
    averages: Floats, one_event: Floats, link: Link, uncertainty: Uncertainty
) -> tuple[Floats, Floats]:
    """The quantities, with one more row for each setting if they are a fit's, and their margins.

    `averages` has the axes (setting, category, row, time). `one_event` has (setting, 2, time), for
    the responses at that time and for those of all times.
    """
    sd = np.array([[uncertainty.moments(x)[1] for x in setting] for setting in averages])
    is_fit = isinstance(uncertainty, LinearUncertainty)
    centre = averages[:, :, 0] if is_fit else np.median(averages, axis=2)
    room, at_time, overall = link.room(centre), one_event[:, :1], one_event[:, 1:]
    with np.errstate(over="ignore"):
        fading = np.exp(-np.minimum((room / (sd + 1e-300)) ** 2, room / overall))
    # The step leads away from the nearer bound.
    errors = fading * at_time * np.where(room < centre, -1, 1)
    if not is_fit:
        events = np.random.default_rng(0).exponential(size=(*averages.shape[:3], 1))
        return link.clip(averages + events * errors[:, :, None]), np.zeros(errors.shape)
    steps = STEP * errors[:, :, None] * np.eye(len(averages))[:, None, :, None]
    extended = np.concatenate([averages, averages[:, :, :1] + steps], axis=2)
    return extended, _MARGIN * fading * np.hypot(sd, errors)
