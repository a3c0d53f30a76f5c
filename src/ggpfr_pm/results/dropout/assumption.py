"""What the user assumes of a curve after its last response."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ggpfr_pm.support.errors import check_choice


@dataclass(frozen=True)
class Dropout:
    """What becomes of a curve after its last response, for `average` and `contrast`.

    Gaps before the last response stay missing at random. Each curve keeps what its responses have
    shown of it, and only its mean changes.

    Parameters
    ----------
    column : str
        A covariate of the formula that is constant within a curve, such as the arm.
    reference : level, optional
        The curves of the other levels follow this one, once they have left.
    strategy : {"jump", "copy_increments"}
        They take its mean; or they keep the gap that they had then, and take its changes.
    delta : mapping, optional
        From levels to a shift of eta after the last response. It adds to any change by `reference`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> worse = gg.Dropout("trt", delta={"placebo": -0.5})
    >>> float(fit.contrast("trt", times=[2500], dropout=worse)["mean"].item()) < -0.15
    True
    """

    column: Hashable
    reference: Any = None
    strategy: str = "jump"
    delta: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        check_choice("strategy", self.strategy, ("jump", "copy_increments"))
        if self.reference is None and self.strategy != "jump":
            raise ValueError(f"{self.strategy!r} needs the level to copy. Give it as reference.")
        if self.delta is not None and not (
            isinstance(self.delta, Mapping)
            and all(isinstance(x, Real) and math.isfinite(x) for x in self.delta.values())
        ):
            raise ValueError(
                f"delta maps levels of {self.column!r} to finite numbers, as in "
                f"delta={{'drug': 0.5}}, and cannot be {self.delta!r}."
            )
