"""Draws from a PyMC model of the user's, which extends this one."""

import functools
import inspect
from collections.abc import Callable, Collection, Hashable
from typing import Any

import xarray as xr

from ggpfr_pm.results.checks.between_curves import BetweenCurves
from ggpfr_pm.results.checks.constant_effects import ChangingEffect
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Model
from ggpfr_pm.support import compat

CHANGES = {
    "priors": "it has other priors or further variables",
    "eta": "its eta is not this model's",
    "likelihood": "its likelihood or its latents' law is not this model's, or it has not converged",
    "unknown": "it has further variables, and the draws lack those that show what they change",
}
"""How the user's model differs. Under the first, every method works."""
_OF_PARAMETERS = (
    "summary",
    "terms",
    "coefficients",
    "smooths",
    "save",
    "plot_coefficients",
    "plot_smooths",
)


class ExtendedPosterior(Posterior[Model]):
    """No correction from the table's curves is applied unasked, as it would undo the priors."""

    def __init__(
        self, model: Model, groups: dict[str, xr.Dataset], seconds: float, change: str
    ) -> None:
        super().__init__(model, groups, "pm.sample", seconds)
        self._change = change
        # These cached properties would be of this model, and not of theirs.
        vars(self)["_cross_section"] = None
        if change != "priors":
            self._seed = None
            self._changing_effects = list[ChangingEffect]()
            self._between_curves = list[BetweenCurves]()

    def _population(self, population: str | None, columns: Collection[Hashable] | None) -> str:
        return super()._population("model" if population is None else population, columns)

    def _warn_of_standard_errors(self) -> None:
        if self._change == "priors":
            super()._warn_of_standard_errors()

    def _printed_basis_of_answers(self) -> dict[str, str]:
        return {"your model": CHANGES[self._change]} | super()._printed_basis_of_answers()

    @functools.wraps(Posterior.to_idata)
    def to_idata(self) -> Any:
        # This model's log prior is not theirs.
        return compat.pack({k: v for k, v in self._arviz_groups().items() if k != "log_prior"})

    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        facts, groups = super()._contents()
        return facts | {"extension": self._change}, groups


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(self: ExtendedPosterior[Any], *given: Any, **keywords: Any) -> Any:
        has_rows = any(x is not None for x in (*given, *map(keywords.get, ("new", "observed"))))
        has_eta = self._change == "eta"
        if self._change == "priors" or (has_eta and name == "predict" and not has_rows):
            return method(self, *given, **keywords)
        remedy = "Sample without var_names" if self._change == "unknown" else "Use PyMC's functions"
        raise ValueError(
            f"{name}() would answer for another model than yours: {CHANGES[self._change]}. "
            f"{remedy} for that. summary(), terms(), coefficients() and smooths() work"
            f"{', and predict() for the fitted rows' * has_eta}."
        )

    return call


for _name, _method in inspect.getmembers(ExtendedPosterior, inspect.isfunction):
    if not _name.startswith("_") and _name not in _OF_PARAMETERS:
        setattr(ExtendedPosterior, _name, _guarded(_name, _method))
