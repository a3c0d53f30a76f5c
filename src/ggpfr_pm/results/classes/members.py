"""How large each class is, and which curves belong to it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ggpfr_pm.problem.names import Names
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats, Values
from ggpfr_pm.support.probability import tail_shares
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS, LOGITS
from ggpfr_pm.uncertainty.links import LOGIT

# With new responses, a posterior solves each curve again at so many of its draws.
_SOLVED_DRAWS = 400


def _first_rows(rows: Rows) -> Rows:
    return rows.take(np.unique(rows.curve, return_index=True)[1])


def _require_classes(problem: Problem, what: str) -> None:
    if problem.spec.classes is None:
        raise ValueError(f"{what} needs a model with classes. Fit one with classes=2, or more.")
    problem.require_local(what)


def memberships(self: Inference, observed: Any = None) -> pd.DataFrame:
    """Each curve's probability of belonging to each class, given its responses.

    Parameters
    ----------
    observed : table, optional
        Further rows, of new curves or of fitted ones. The result is then for the curves of this
        table, without a refit. A curve whose responses are all missing gets the classes' shares.

    Returns
    -------
    pandas.DataFrame
        A row for each curve, and a column for each class. ``idxmax(axis=1)`` gives the likeliest.
    """
    _require_classes(problem := self._problem, "memberships")
    if observed is None:
        encoder, curves, found = problem.encoder, np.unique(problem.rows.curve), self._memberships
    else:
        request = self._request("memberships", observed, observed)
        if not len(targets := _first_rows(request.targets.rows)):
            raise ValueError("`observed` has no complete row, so there is no curve to classify.")
        request.warn_of_extrapolation()
        encoder, curves = request.encoder, targets.curve
        found = self._memberships_in(request.rows(targets), self._predictor.thinned(_SOLVED_DRAWS))
    index = Names(encoder, []).curve_index[curves]
    return pd.DataFrame(found[:, curves].T, index, pd.RangeIndex(len(found), name=CLASS))


def _shares(result: Inference, ci_prob: float) -> Floats:
    """With the ends of their intervals. The curves' covariates are a sample too."""
    classes, rows = result._problem.structure.classes, _first_rows(result._problem.rows)
    if classes is None:
        return np.ones((3, 1))
    design, weights = classes.design(rows), rows.weights / rows.weights.sum()

    def by_curve(values: Values) -> Floats:
        return np.exp(classes.log_shares(values, design))

    uncertainty = result._uncertainty
    quantity = uncertainty.of(lambda values: by_curve(values) @ weights)
    shares, at_centre = uncertainty.moments(quantity)[0], by_curve(result._predictor.centre)
    sampling = np.sqrt((at_centre - at_centre @ weights[:, None]) ** 2 @ weights**2)
    sampling *= ndtri(tail_shares(ci_prob)[1]) / LOGIT.slope(shares)
    reach = np.hypot(uncertainty.interval(LOGIT(quantity), ci_prob) - LOGIT(shares), sampling)
    return np.vstack([shares, expit(LOGIT(shares) + reach * [[-1], [1]])])


def classes(self: Inference, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """A row for each class.

    `share` is its part of the population, with the interval `lower`, `upper`. `curves` is the
    number of the table's curves for which it is the likeliest class, and `certainty` is their mean
    probability of belonging to it.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("bili ~ 1", pbc, time="day", curve="id", family="gamma", classes=2)
    >>> list(fit.classes())
    ['share', 'lower', 'upper', 'curves', 'certainty']
    """
    _require_classes(self._problem, "classes")
    table = memberships(self)
    likeliest = table.max(axis=1).groupby(table.to_numpy().argmax(axis=1))
    found = pd.DataFrame(_shares(self, ci_prob).T, table.columns, ["share", "lower", "upper"])
    curves = likeliest.size().reindex(found.index, fill_value=0)
    return found.assign(curves=curves, certainty=likeliest.mean())


def share_effects(result: Inference, ci_prob: float) -> list[dict[str, Any]]:
    """The rows of `terms` for `class_by`: log odds against class 0, for each unit of a column."""
    if (unseen := result._problem.structure.classes) is None or not unseen.columns:
        return []
    others, (_, *names) = unseen.logits.dims.values()
    uncertainty = result._uncertainty
    quantity = uncertainty.of(lambda values: np.ravel(values[LOGITS][:, 1:] / unseen.sd))
    columns = {"term": [f"odds of {CLASS} {k}: {name}" for k in others for name in names]}
    tests = {
        "p_zero": uncertainty.tail_p_value(quantity),
        "p_positive": uncertainty.p_positive(quantity),
    }
    table = pd.DataFrame(columns | uncertainty.pointwise(quantity, ci_prob) | tests)
    return [{str(key): x for key, x in row.items()} for row in table.to_dict("records")]


def printed(result: Inference) -> dict[str, str]:
    if not result._problem.spec.has_classes or result._problem.is_distributed:
        return {}
    lines = (
        f"share {row.share:.2f} ({row.lower:.2f} to {row.upper:.2f}); {row.curves:,} curves"
        + f", with a certainty of {row.certainty:.2f}" * bool(row.curves)
        for row in classes(result).itertuples()
    )
    return {f"{CLASS} {k}": line for k, line in enumerate(lines)}
