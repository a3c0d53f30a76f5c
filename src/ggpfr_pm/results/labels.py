"""What the axes of a result's plots are called."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.plots.canvas import plain_text
from ggpfr_pm.plots.mean import TimeAxis
from ggpfr_pm.problem.problem import Problem


def response_name(problem: Problem) -> str:
    """What the mean of one trial is called."""
    spec, labels = problem.spec, problem.encoder.labels
    if problem.encoder.part:
        return f"P({spec.response} = 0)" if labels else f"{spec.response}, if positive"
    if spec.family.response == "binary":
        return f"P({spec.response} = {plain_text(labels[1])})"
    return f"{spec.response} / {spec.trials}" if spec.trials is not None else str(spec.response)


def category_labels(problem: Problem) -> dict[float, Hashable]:
    """An ordinal response's labels, by their scores."""
    encoder = problem.encoder
    is_ordinal = isinstance(encoder.spec.family, Ordinal)
    return dict(zip(encoder.scores, encoder.labels, strict=True)) if is_ordinal else {}


def time_axis(problem: Problem) -> TimeAxis:
    time, spline = problem.schedule.quantiles(np.linspace(0, 1, 201)), problem.structure.spline
    time = np.sort(spline.fold(time))
    return TimeAxis(problem.spec.time, pd.Series(problem.encoder.time.restore(time)))
