"""Unseen classes of curves: how their mean curves are coded, and how their shares depend on a
curve's covariates.

The class is a label in ``varying()`` that nobody saw. So `beta` ends with a row for each class but
the first, which is its difference from the first. The shares follow a multinomial logit, which
also has the first class as its reference.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.parameters.recoding import Recoded
from ggpfr_pm.parameters.space import Space
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.support.records import Record
from ggpfr_pm.support.rows import Rows

CLASS = "class"
"""What users call the unseen label, and its key in `Rows.data` where it is taken as known."""
CLASS_BY, LOGITS = "class_by", "class_logit"
# The prior sd of the log odds between two classes, and of its change over one sd of a covariate.
_ODDS_SD, _EFFECT_SD = 2.0, 1.25


def curve_names(count: int) -> list[str]:
    """Of the rows that so many classes add to `beta`."""
    return [f"{CLASS}[{k}]" for k in range(1, count)]


def _logits(count: int, names: Sequence[str]) -> Parameter:
    """Any two classes' log odds have the same prior, so the reference is not special."""
    dims = {CLASS: [str(k) for k in range(1, count)], "class_term": ["Intercept", *names]}
    sd = np.tile([_ODDS_SD, *[_EFFECT_SD] * len(names)], (count - 1, 1))
    plain = Parameter(LOGITS, 0.0, sd, -np.inf, dims=dims, role="membership")
    whitening = np.linalg.inv(np.linalg.cholesky((np.eye(count - 1) + 1) / 2))
    return Recoded.of(plain, np.kron(whitening, np.eye(1 + len(names))), {}, sd.ravel())


def _against_first(by_class: Floats) -> Floats:
    return by_class[..., 1:, :] - by_class[..., :1, :]


def _with_first(differences: Floats) -> Floats:
    return np.concatenate([np.zeros_like(differences[..., :1, :]), differences], axis=-2)


@dataclass(frozen=True, eq=False)
class Classes(Record):
    """Its methods take values with any leading axes of draws. Classes lie along the axis -2."""

    count: int
    logits: Parameter
    """For covariates that are centred and scaled."""
    columns: list[Hashable]
    """The user's column of each covariate."""
    centre: Floats
    sd: Floats

    @classmethod
    def learn(
        cls, count: int, names: Sequence[str], columns: list[Hashable], moments: Moments
    ) -> Self:
        return cls(count, _logits(count, names), columns, moments.mean, moments.sd)

    def design(self, rows: Rows) -> Floats:
        """Of the multinomial logit, with a column for each row."""
        standard = (rows.data[CLASS_BY] - self.centre[:, None]) / self.sd[:, None]
        return np.vstack([np.ones(len(rows)), standard])

    def check_constant(self, rows: Rows) -> None:
        _, first, curve = np.unique(rows.curve, return_index=True, return_inverse=True)
        for column, x in zip(self.columns, rows.data[CLASS_BY], strict=True):
            if count := len(np.unique(curve[x != x[first[curve]]])):
                raise DataError(
                    f"Column {column!r} of class_by changes within {count:,} of the curves, but a "
                    "curve has one class for all its rows. Use a column with its first value or "
                    "its mean, or put it into the formula."
                )

    def log_shares(self, values: Values, design: Floats) -> Floats:
        logits = _with_first(values[LOGITS]) @ design
        return logits - np.logaddexp.reduce(logits, axis=-2, keepdims=True)

    def curves(self, values: Values) -> Floats:
        """The spline coefficients of each class's mean curve."""
        beta = values["beta"]
        return beta[..., :1, :] + _with_first(beta[..., 1 - self.count :, :])

    def all_logits(self, values: Values) -> Floats:
        return _with_first(values[LOGITS])

    def with_classes(self, values: Values, curves: Floats, logits: Floats) -> dict[str, Floats]:
        """The values, with these in place of their `curves` and `all_logits`."""
        others = values["beta"][..., 1 : 1 - self.count, :]
        beta = np.concatenate([curves[..., :1, :], others, _against_first(curves)], axis=-2)
        return {**values, "beta": beta, LOGITS: _against_first(logits)}

    def are_exchangeable(self, space: Space, values: Values) -> bool:
        """Whether renumbering changes no density. A user's priors may tell the classes apart."""
        if not {"beta", LOGITS} <= set(space.names):
            return False
        turned = self.renumbered(values, np.roll(np.arange(self.count), 1))
        with np.errstate(all="ignore"):
            before, after = (space.log_prior(space.point(x))[0] for x in (values, turned))
        return bool(np.isclose(before, after, rtol=1e-6, atol=1e-3))

    def renumbered(self, values: Values, order: Ints) -> dict[str, Floats]:
        """The same model, in which the class ``order[k]`` has the number k."""
        parts = self.curves(values), self.all_logits(values)
        curves, logits = (np.take_along_axis(x, order[..., None], axis=-2) for x in parts)
        return self.with_classes(values, curves, logits)
