"""How well the model predicts each observation from all the others."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.plots import canvas
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.errors import check_count

if TYPE_CHECKING:
    from ggpfr_pm.results.result import Result

_REPLICATES = 999
_RANKS_END = 3.5
_MOST_POINTS, _FARTHEST = 5000, 200


def _binned(
    ax: Any, predicted: Floats, variance: Floats, y: Floats, bins: int, **style: Any
) -> None:
    groups = np.array_split(np.argsort(predicted, kind="stable"), min(bins, len(y)))
    x, seen = (np.array([own[group].mean() for group in groups]) for own in (predicted, y))
    error = np.array([np.sqrt(variance[group].sum()) / len(group) for group in groups])
    ax.errorbar(x, seen, 2 * error, fmt="o", markersize=4, **style)


def plot_calibration(self: "Result", *, bins: int = 10, ax: Any = None) -> Any:
    """Observed against leave-one-out predicted means, in bins of equal size.

    The bars are two standard errors under the model. An ordinal model shows each category.
    """
    problem, bins = self._problem, check_count("bins", bins)
    table, rows = self.predict_left_out().iloc[problem.obs], problem.rows
    (own,), name = canvas.panels(ax, 1), canvas.text(problem.spec.response)
    if isinstance(problem.spec.family, Ordinal):
        for i, label in enumerate(problem.encoder.labels):
            p = table[f"p_{label}"].to_numpy()
            _binned(own, p, p * (1 - p), rows.y == i, bins, color=f"C{i}", label=canvas.text(label))
        own.legend(title=name, frameon=False, fontsize="small")
        name = "share"
    else:
        trials = np.maximum(rows.trials[0], 1) if len(rows.trials) else 1
        mean, variance = table["mean"].to_numpy() / trials, table["variance"].to_numpy() / trials**2
        _binned(own, mean, variance, rows.y / trials, bins, color="C0")
        name += f" / {canvas.text(problem.spec.trials)}" if len(rows.trials) else ""
    ends = own.get_xlim()
    own.plot(ends, ends, color=canvas.ink(), linewidth=0.7, alpha=0.4, zorder=0)
    own.set(xlabel=f"predicted {name}, left out", ylabel=f"observed {name}")
    return own


def _deviance_residuals(problem: Problem, values: Values, mean: Floats, sd: Floats) -> Floats:
    """The signed root of twice the log-likelihood that is lost between a free eta and its prior.

    Far out in a tail, where ranks among replicates end, it is nearly the quantile residual.
    """
    rows, family = problem.rows, problem.spec.family
    keywords = problem.structure.family_values(values)
    keywords |= rows.family_data
    rough, reach = family.initial_eta(rows.y, **rows.family_data), 20 * problem.structure.scale
    precision = np.array([0 * sd, np.maximum(sd, 1e-8 * reach) ** -2.0])
    low, high = np.minimum(rough - reach, mean), np.maximum(rough + reach, mean)
    with np.errstate(all="ignore"):
        for _ in range(40):
            eta = np.broadcast_to((low + high) / 2, precision.shape)
            rising = family.derivatives(rows.y, eta, **keywords)[0] > precision * (eta - mean)
            low, high = np.where(rising, eta, low), np.where(rising, high, eta)
        free, held = family.log_density(rows.y, eta, **keywords) - precision * (eta - mean) ** 2 / 2
    return np.sign(eta[0] - mean) * np.sqrt(2 * np.maximum(free - held, 0.0))


def quantile_residuals(result: "Result", rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The times, each response's rank among its replicates with ties broken at random, and the
    number of rows that each stands for. A sample of a large table keeps the farthest rows."""
    problem, values = result._problem, result._predictor.centre
    table = result.predict_left_out().iloc[problem.obs]
    mean, sd = table[["latent_mean", "latent_sd"]].to_numpy().T
    far = _deviance_residuals(problem, values, mean, sd)
    order = np.argsort(-np.abs(far))
    kept, rest = order[:_FARTHEST], rng.permutation(order[_FARTHEST:])
    index = np.sort(np.append(kept, rest[: _MOST_POINTS - _FARTHEST]))
    weights = np.where(np.isin(index, kept), 1.0, max(len(rest) / (_MOST_POINTS - _FARTHEST), 1.0))
    rows, far = problem.rows.take(index), far[index]
    eta = mean[index] + sd[index] * rng.standard_normal((_REPLICATES, len(rows)))
    keywords = problem.structure.family_values(values)
    replicates = problem.spec.family.draw(rng, eta, **keywords, **rows.family_data)
    below, tied = np.sum(replicates < rows.y, axis=0), np.sum(replicates == rows.y, axis=0)
    ranks = ndtri((below + rng.random(len(rows)) * (tied + 1)) / (_REPLICATES + 1))
    is_beyond = ((below + tied == 0) | (below == _REPLICATES)) & (np.abs(far) > _RANKS_END)
    return rows.time, np.where(is_beyond, far, ranks), weights


def plot_residuals(self: "Result", *, random_seed: Any = 0, ax: Any = None) -> Any:
    """Randomised quantile residuals of the leave-one-out predictions, on two axes.

    Under the model they are standard normal even for discrete data. At most 5,000 are shown,
    the farthest among them.
    """
    time, residuals, weights = quantile_residuals(self, np.random.default_rng(random_seed))
    (quantiles, trend), coding = canvas.panels(ax, 2, share_y=True), self._problem.encoder.time
    ranked = weights[np.argsort(residuals)]
    normal = ndtri((np.cumsum(ranked) - ranked / 2) / ranked.sum())
    quantiles.plot(normal, np.sort(residuals), ".", color="C0", markersize=3)
    quantiles.plot(normal[[0, -1]], normal[[0, -1]], color=canvas.ink(), linewidth=0.7, alpha=0.4)
    quantiles.set(xlabel="normal quantile", ylabel="quantile residual")
    trend.plot(
        canvas.time_values(coding.restore(time)),
        residuals,
        ".",
        color="C0",
        markersize=3,
        alpha=0.4,
    )
    tenth = pd.Series(time).rank(method="min") * 10 // (len(time) + 1)
    sums = pd.DataFrame({"time": time, "residual": residuals, "n": 1}).mul(weights, axis=0)
    sums = sums.groupby(tenth).sum()
    means = sums.div(sums["n"], axis=0)
    middle = canvas.time_values(coding.restore(means["time"].to_numpy()))
    trend.plot(middle, means["residual"], "o-", color="C1", markersize=3, label="local mean")
    canvas.guide_line(trend, y=0)
    canvas.label_time(trend, coding.column, coding.restore(time))
    trend.legend(fontsize="small", loc="upper right")
    return canvas.returned([quantiles, trend])
