"""Generalized Gaussian process functional regression, for curves that are not Gaussian."""

from ggpfr_pm import datasets, families, kernels
from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.wide import from_wide
from ggpfr_pm.loading import load
from ggpfr_pm.model import GGPFR, fit
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.results.checks.approximation import Check
from ggpfr_pm.results.checks.comparison import Comparison, compare_posteriors
from ggpfr_pm.results.checks.diagnosis import Diagnosis
from ggpfr_pm.results.dropout.assumption import Dropout
from ggpfr_pm.results.effects.components import Components
from ggpfr_pm.results.fit import Fit
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.selection import Selection, select
from ggpfr_pm.support import limits as limits  # The first release had it here.
from ggpfr_pm.support.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DegenerateFitWarning,
    FileFormatError,
    SlowFitWarning,
    TooLargeError,
)

__version__ = "0.3.0"

__all__ = [
    "GGPFR",
    "ApproximationWarning",
    "BSpline",
    "Check",
    "Comparison",
    "Components",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DegenerateFitWarning",
    "Diagnosis",
    "Dropout",
    "FileFormatError",
    "Fit",
    "PSpline",
    "Parameter",
    "Posterior",
    "Selection",
    "SlowFitWarning",
    "TooLargeError",
    "compare_posteriors",
    "datasets",
    "families",
    "fit",
    "from_wide",
    "kernels",
    "load",
    "select",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
