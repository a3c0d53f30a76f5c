"""Warn when the mean's standard errors fall clearly short of the sandwich's."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.scores import Scores

# The rate of false alarms is for all the effects together. At this ratio of sds, a 95% interval
# covers 90%.
_FALSE_ALARMS, _LEAST_SD_RATIO = 0.04, 1.2
ROBUST_REMEDY = "A fit with intervals='auto' allows for that in its effects and averages."


def _effects(problem: Problem) -> dict[str, Floats]:
    """Directions of the mean's coefficients: a constant effect of each term, and a common trend."""
    structure = problem.structure
    directions: dict[str, Floats] = {}
    size = structure.spline.size
    for term in structure.terms:
        effects = {
            f"the effect of {name!r}": weights for name, weights in term.constant_effects().items()
        }
        if term is structure.curves:
            level = effects.pop("the effect of 'Intercept'")
            trend = {"the mean's trend": level * np.resize(np.linspace(-1, 1, size), len(level))}
            effects = {"the mean level": level} | effects | (trend if size > 1 else {})
        if term.coefficients.name in problem.prior_space.names:
            directions |= {
                name: structure.on_all_coefficients(term, weights)[0]
                for name, weights in effects.items()
            }
    return directions


def variance_ratios(spread: BlockSpread, weights: Floats) -> tuple[Floats, Floats]:
    """For each row of weights on the mean's coefficients: the robust variance over the model's,
    and the chance of so high a ratio under the model."""
    slopes = spread.slopes(weights)
    slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-150)
    shown, kept = (np.sum((x @ slopes) ** 2, axis=0) for x in (spread.of_blocks, spread.of_model))
    freedom = spread.observed_freedom(slopes)
    return shown + kept, chdtrc(freedom, freedom * shown / np.maximum(1 - kept, 1e-12))


def sandwich_table(problem: Problem, scores: Scores, spread: BlockSpread) -> pd.DataFrame:
    """For each effect, the robust sd over the model's, and a p-value that allows for all."""
    effects, count = _effects(problem), len(scores.by_curve)
    if not effects:
        return pd.DataFrame({"sd_ratio": [], "p": []})
    axes, information = (
        np.array(list(effects.values())).T[:count],
        scores.information[:count, :count],
    )
    axes /= np.sqrt(np.maximum(np.diag(axes.T @ information @ axes), 1e-300))
    contrasts = axes @ np.linalg.pinv(axes.T @ information @ axes, 1e-9, hermitian=True)
    # The level is taken at the covariates' centre. It shows a missed slow part best, so it gets
    # half of the false alarms.
    contrasts[:, 0] = axes[:, 0]
    weights = np.pad(contrasts.T @ information, [(0, 0), (0, len(scores.information) - count)])
    ratio, p = variance_ratios(spread, weights)
    shares = np.append(1.0, np.full(len(p) - 1, 1 / max(len(p) - 1, 1)))
    p = np.minimum(p * shares.sum() / shares, 1.0)
    return pd.DataFrame({"sd_ratio": np.sqrt(ratio), "p": p}, index=list(effects))


def most_understated(table: pd.DataFrame) -> str | None:
    """Of the effects whose standard error is clearly too small, the worst."""
    ratio, p = table.to_numpy().T
    is_failed = (p < _FALSE_ALARMS) & (ratio > _LEAST_SD_RATIO)
    return str(table.index[np.argmax(np.where(is_failed, ratio, 0.0))]) if is_failed.any() else None


def understated(problem: Problem, table: pd.DataFrame) -> str | None:
    """The warning, if the `sandwich_table` shows standard errors that are clearly too small."""
    if (name := most_understated(table)) is None:
        return None
    ratio, units = table["sd_ratio"][name], "clusters" if problem.spec.cluster else "curves"
    return (
        f"The standard errors are too small: judged by the spread between {units}, that of "
        f"{name} should be about {ratio:.1f} times as large. The {units} differ "
        "more than the model allows."
    )
