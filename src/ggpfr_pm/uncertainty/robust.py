"""A fit's uncertainty from the spread between its independent curves or clusters.

Under intervals="robust" it replaces the model's. Under "auto" it does so for each number whose
variance it finds larger: in full from one standard error of that finding, and in part below, so
that a band has no jump. A sound model's intervals then stay much as they are. Where both rest on
the same few clusters, that standard error is small, and the wider interval is taken.
"""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import fdtrc, stdtrit

from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.uncertainty.base import slabs
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.delta_method import EstimationError
from ggpfr_pm.uncertainty.linear import LinearUncertainty, remembers_last
from ggpfr_pm.uncertainty.normal import NormalUncertainty

INTERVALS = ("model", "robust", "auto")
# The model's degrees of freedom include those of its priors, and with few clusters they are up to
# this multiple of the blocks'.
_MOST_BORROWED_FREEDOM = 1.4
# Beyond these degrees of freedom, a variance is as good as known.
_MOST_FREEDOM = 1e6


def _variance(errors: Floats) -> Floats:
    return np.sum(errors**2, axis=0)


def _same_freedom(freedom: float, errors: Floats) -> Floats:
    return np.full(errors.shape[1], freedom)


def _student_ratio(freedom: Floats, of_model: Floats) -> Floats:
    """How much the blocks' fewer degrees of freedom widen a 95% interval, as a ratio of variances.

    A rare level has far fewer than the model. That is no sign against the model, and counts little.
    """
    freedom = np.clip(freedom, of_model / _MOST_BORROWED_FREEDOM, of_model)
    return (stdtrit(freedom, 0.975) / stdtrit(of_model, 0.975)) ** 2


def _evidence(ratio: Floats, freedom: Floats, of_model: Floats) -> Floats:
    """By how many standard errors the robust variance exceeds the model's, from 0 to 1.

    The model's estimate is the efficient one, so the error of their ratio is the difference of
    the two errors, as in Hausman's test.
    """
    freedom, of_model = np.minimum(freedom, _MOST_FREEDOM), np.minimum(of_model, _MOST_FREEDOM)
    error = np.sqrt(np.maximum(2 / freedom - 2 / of_model, 0.2 / freedom))
    return np.clip((ratio * _student_ratio(freedom, of_model) - 1) / error, 0.0, 1.0)


class RobustUncertainty(LinearUncertainty):
    def __init__(
        self, model: NormalUncertainty, blocks: BlockSpread, is_automatic: bool, is_weighted: bool
    ) -> None:
        super().__init__(model.space, model.point, model.root)
        self._model, self._blocks = model, blocks
        self._is_automatic, self._is_weighted = is_automatic, is_weighted
        self._axes = np.vstack([self._blocks.of_blocks, self._blocks.of_model])

    def _robust_errors(self, quantity: Floats) -> Floats:
        return self._axes @ self.slopes(quantity)

    def _robust_freedom(self, quantity: Floats, of_model: Floats) -> Floats:
        """Satterthwaite's, for the sum of the blocks' part and the model's."""
        slopes, blocks = self.slopes(quantity), self._blocks
        shown, kept = _variance(blocks.of_blocks @ slopes), _variance(blocks.of_model @ slopes)
        share = shown / np.maximum(shown + kept, 1e-300)
        of_blocks = np.hstack([blocks.freedom(slopes[:, slab]) for slab in slabs(len(share))])
        return 1 / np.maximum(share**2 / of_blocks + (1 - share) ** 2 / of_model, 1e-300)

    def _weight(self, quantity: Floats, of_model: Floats) -> tuple[Floats, Floats]:
        """That of each number's robust variance; and its degrees of freedom, where it has any."""
        count = quantity.shape[1]
        if not self._is_automatic:
            return np.ones(count), self._robust_freedom(quantity, of_model)
        capped, freedom = np.minimum(of_model, _MOST_FREEDOM), np.ones(count)
        by_model = np.maximum(_variance(self._model.errors(quantity)), 1e-300)
        ratio = _variance(self._robust_errors(quantity)) / by_model
        # The blocks' degrees of freedom are costly, and needed only where they can matter.
        if (matters := ratio * _student_ratio(freedom, capped) > 1).any():
            freedom[matters] = self._robust_freedom(quantity[:, matters], of_model[matters])
        return _evidence(ratio, freedom, capped), np.minimum(freedom, capped)

    @remembers_last
    def _blend(self, quantity: Floats) -> tuple[Floats, Floats]:
        """The errors and degrees of freedom."""
        by_model, robust = self._model.errors(quantity), self._robust_errors(quantity)
        of_model = self._model.freedom(quantity)
        weight, freedom = self._weight(quantity, of_model)
        errors = np.vstack([np.sqrt(1 - weight) * by_model, np.sqrt(weight) * robust])
        return errors, 1 / np.maximum((1 - weight) / of_model + weight / freedom, 1e-300)

    def errors(self, quantity: Floats) -> Floats:
        return self._blend(quantity)[0]

    def freedom(self, quantity: Floats) -> Floats:
        return self._blend(quantity)[1]

    def joint_p_value(self, components: Floats, shrinkage: Floats) -> float:
        """The same sum of squares, against its robust covariance under the null (Box, 1954)."""
        estimate, errors = components[0], self._robust_errors(components)
        null = np.maximum(np.linalg.eigvalsh(errors.T @ errors - np.diag(1 - shrinkage)), 0.0)
        by_model = self._model.joint_p_value(components, shrinkage)
        if not null @ null > 1e-12:
            return by_model
        dimensions = null.sum() ** 2 / (null @ null)
        each = np.minimum(
            self._robust_freedom(components, self._model.freedom(components)), _MOST_FREEDOM
        )
        freedom = dimensions / np.average(1 / each, weights=shrinkage)
        robust = float(fdtrc(dimensions, freedom, estimate @ estimate / null.sum()))
        if not self._is_automatic:
            return robust
        # The model may be contradicted over all the components, or in the estimate's direction.
        of_model = np.sum(_variance(self._model.errors(components)) - 1 + shrinkage)
        model_freedom = dimensions * self._model._pooled_freedom(components, shrinkage)
        overall = _evidence(null.sum() / max(of_model, 1e-12), freedom, np.array(model_freedom))
        along = (components @ estimate)[:, None]
        weight = max(float(overall), self._weight(along, self._model.freedom(along))[0].item())
        return max(by_model, by_model ** (1 - weight) * robust**weight)

    @functools.cached_property
    def estimation_error(self) -> EstimationError:
        """For predictions under weights."""
        error, blocks = self._model.estimation_error, self._blocks
        axes = np.transpose(np.linalg.qr(self._axes, mode="r"))
        freedom = functools.partial(_same_freedom, max(blocks.n_blocks - 1.0, 1.0))
        root = error.root @ block_diag(axes, 1.0)
        return replace(error, root=root, freedom=freedom, widening=np.eye(root.shape[1]))

    def parameter_draws(self, count: int) -> dict[str, Floats]:
        return self._model.parameter_draws(count)

    def parameter_table(self, ci_prob: float) -> pd.DataFrame:
        """Only the mean's coefficients change, as few blocks say too little of the other errors.
        But under weights the model has none to offer."""
        if self._is_weighted:
            return super().parameter_table(ci_prob)
        table, count = self._model.parameter_table(ci_prob), self.space.n_columns
        return pd.concat([super().parameter_table(ci_prob)[:count], table[count:]])
