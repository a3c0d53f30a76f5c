"""A hurdle's result. Its averages, predictions and scores are of the response itself."""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.families.hurdle import PARTS
from ggpfr_pm.problem.description import describe_parts
from ggpfr_pm.results.checks import diagnosis, findings, hurdle_rows
from ggpfr_pm.results.checks.diagnosis import Diagnosis
from ggpfr_pm.results.checks.residuals import Residuals
from ggpfr_pm.results.joint import correlations as between
from ggpfr_pm.results.joint.response import OfResponse, ResponseFit, ResponsePosterior
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.results.settings import refusing, with_settings
from ggpfr_pm.support.errors import unknown
from ggpfr_pm.support.probability import Seed

_OF_ONE_ETA = ("coefficients", "smooths", "variances", "components")
_PLOTS_OF_ONE_ETA = ("coefficients", "smooths", "variances", "relevance", "correlation")


def _choose_a_part(_: Any, name: str) -> str:
    return (
        f"A hurdle has {name}() for each of its two parts: call fit['zero'].{name}() or "
        f"fit['positive'].{name}(). For the response itself, use average() or contrast()."
    )


def _clearer(by_part: dict[str, findings.Finding]) -> findings.Finding:
    """Of the two parts' results of one test. Its p-value allows for both."""
    tested = {part: x for part, x in by_part.items() if not np.isnan(x.p)}
    if not tested:
        return by_part[PARTS[1]]
    part = min(tested, key=lambda part: (tested[part].ok, tested[part].p))
    found = tested[part]
    p = min(found.p * len(tested), 1.0) if found.level == findings.LEVEL else found.p
    return replace(found, p=p, finding=f"in the {part} part, {found.finding}")


@refusing(_choose_a_part, Result, only=(*_OF_ONE_ETA, *(f"plot_{x}" for x in _PLOTS_OF_ONE_ETA)))
@with_settings
class OfHurdle(OfResponse[Model]):
    correlations = between.correlations
    plot_correlations = between.plot_correlations

    def __getitem__(self, part: Hashable) -> Any:
        """``"zero"``, which models P(y = 0), or ``"positive"``, as a `Fit` or a `Posterior`."""
        if part == self._problem.spec.response and part not in PARTS:
            return self
        if part not in PARTS:
            raise KeyError(unknown("part of a hurdle", part, PARTS))
        return self._whole._focus((self._parts[PARTS.index(part)],))

    def __iter__(self) -> Any:
        return iter(PARTS)

    @property
    def _label(self) -> str:
        return str(self._problem.spec.response)

    def _responses(self) -> dict[str, Any]:
        return {"": self} | {part: self[part] for part in PARTS}

    def _of_parts(self, name: str) -> list[Any]:
        return [found for part in PARTS for found in getattr(self[part], name)]

    # The checks of the formula are those of the parts, each of which has its own terms.
    _swings = functools.cached_property(lambda self: self._of_parts("_swings"))
    _between_curves = functools.cached_property(lambda self: self._of_parts("_between_curves"))
    _changing_effects = functools.cached_property(lambda self: self._of_parts("_changing_effects"))
    _pulls = functools.cached_property(lambda self: self._of_parts("_pulls"))
    _cross_section = functools.cached_property(lambda self: None)

    @functools.cached_property
    def _widening(self) -> Any:
        found = filter(None, (self[part]._widening for part in PARTS))
        return max(found, key=lambda widening: widening.ratio, default=None)

    def _warn_of_standard_errors(self) -> None:
        for part in PARTS:
            self[part]._warn_of_standard_errors()

    def _warn_of_rare_categories(self) -> None:
        """It has none."""

    def terms(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Those of both parts, with the part as a first level of the index."""
        return pd.concat({part: self[part].terms(ci_prob=ci_prob) for part in PARTS})

    def predict_left_out(
        self, *, ci_prob: float = 0.95, parameters: str = "gaussian"
    ) -> pd.DataFrame:
        """Predict each fitted row from all the others, with the parameters taken as known."""
        self._problem.require_local("predict_left_out")
        return hurdle_rows.predict_left_out(
            self._problem, self._predictor_for(parameters).centre, ci_prob
        )

    def _residuals(self, rng: np.random.Generator) -> Residuals:
        (problem := self._problem).require_local("residuals")
        return Residuals.of_all(
            problem, hurdle_rows.quantile_residuals(problem, self._predictor.centre, rng), rng
        )

    @functools.wraps(Result.diagnose)
    def diagnose(self, random_seed: Seed = 0) -> Diagnosis:
        rng = np.random.default_rng(random_seed)
        of_parts = {part: diagnosis.run_tests(self[part], rng)[0] for part in PARTS}
        tests = {
            name: _clearer({k: x[name] for k, x in of_parts.items()}) for name in of_parts["zero"]
        }
        points, rows = self._residuals(rng), self._problem.rows
        kept = rng.random(len(points.index)) * points.weights.max() < points.weights
        index = points.index[kept]
        tests["mean"] = findings.mean_over_time(
            rows.time[index], points.residuals[kept], rows.block[index]
        )
        tests["average"] = findings.average(self, self._population(None, None))
        return diagnosis.conclude(self, tests, points)

    def _described(self) -> dict[str, str]:
        return describe_parts([self._problem.whole.parts[k] for k in self._parts]) | {
            "family": self._problem.spec.family.name
        }

    def _printed_table(self, of_parameters: pd.DataFrame) -> pd.DataFrame | None:
        return between.printed(self)


class HurdleFit(OfHurdle[Model], ResponseFit[Model]):
    """The fit of a response with exact zeros."""


class HurdlePosterior(OfHurdle[Model], ResponsePosterior[Model]):
    """Its `to_idata` is that of the whole PyMC model, which has a variable for each part."""

    def _arviz_groups(self) -> dict[str, xr.Dataset]:
        return self._whole._arviz_groups()
