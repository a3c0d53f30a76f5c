"""The default sizes of effects, in units of the typical change in eta.

docs/recommended.md gives their reasons.
"""

import numpy as np

from ggpfr_pm.parameters.space import COEFFICIENT_SPREAD
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.base import TableFacts

EFFECT_SD = 2.5
"""The prior sd of an effect over one sd of its column."""
BEND_SD = 0.15
"""The median size of a penalised curve's departure from a straight line."""
SMOOTHING_SPREAD = 3.0
"""The prior sd of the log of a smoothing variance."""
# The prior sd of the step between two levels, if the response is discrete.
_STEP_SD = 1.5


def effect_sd(table: TableFacts, argument: str) -> Floats:
    """The prior sd of the coefficient of each coded column of this argument."""
    moments = table.moments[argument]
    if not table.is_penalised:
        return COEFFICIENT_SPREAD * table.scale / moments.sd
    # An indicator's prior is for its one step. Over its sd, a rare level's would be vast.
    step = _STEP_SD if table.is_discrete else 2 * EFFECT_SD
    per_unit = step / np.where(moments.is_indicator, moments.high - moments.low, 1)
    return table.scale * np.where(moments.is_indicator, per_unit, EFFECT_SD / moments.sd)
