"""One of several responses, as a `Fit` or a `Posterior`.

It shares the whole result's work, under the names that its parameters would have if it were alone.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from ggpfr_pm.parallel.workers import SolvedChunk
from ggpfr_pm.problem.cross_section import cross_sectional
from ggpfr_pm.problem.focus import ResponseProblem
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.checks.approximation import Check
from ggpfr_pm.results.draws.idata import with_effects, with_labels
from ggpfr_pm.results.fit import Fit
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.support.probability import Seed
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.normal import NormalUncertainty
from ggpfr_pm.uncertainty.scores import Scores


class OfResponse(Result[Model]):
    _problem: ResponseProblem

    def __init__(self, whole: Any, focus: tuple[int, ...]) -> None:
        """It begins as a copy of the whole result's settings, which a fit or a posterior lists."""
        self._whole, self._parts = whole, focus
        vars(self).update({name: vars(whole)[name] for name in self._shared if name in vars(whole)})
        problem = ResponseProblem(whole._problem, focus)
        estimate = "map" if self._has_prior else "ml"
        Inference.__init__(self, problem, self._renamed_predictor(problem), problem.space(estimate))
        self._model, self._seconds, self._warnings = whole._model, whole._seconds, whole._warnings
        self._progressbar = whole._progressbar

    _shared: tuple[str, ...] = ()

    def _renamed_predictor(self, problem: ResponseProblem) -> Any:
        raise NotImplementedError

    def _renamed(self, problem: ResponseProblem, values: Mapping[str, Any]) -> dict[str, Any]:
        pairs = zip(problem.whole.parameters, self._whole._problem.parameters, strict=True)
        return {own.name: values[of_whole.name] for own, of_whole in pairs}

    @property
    def _label(self) -> str:
        return self._problem.whole.parts[self._parts[0]].label

    def _warn(self, message: str, category: type[Warning]) -> None:
        super()._warn(f"For {self._label}: {message}", category)

    @property
    def converged(self) -> bool:
        return bool(self._whole.converged)

    def _own_rows(self, of_whole: pd.DataFrame) -> pd.DataFrame:
        return of_whole.set_axis(self._problem.whole.names.elements).loc[
            self._problem.names.elements
        ]

    def summary(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """The rows of this response's parameters, and of those that all the responses share."""
        return self._own_rows(self._whole.summary(ci_prob=ci_prob))

    @functools.cached_property
    def _cross_section(self) -> tuple[Inference, float] | None:
        """The other responses say nothing of a new curve, so this is found as if it were alone."""
        alone: Problem = self._problem.whole.parts[self._parts[0]].problem
        return (
            None if cross_sectional(alone) is None else self._quietly_fitted(alone)._cross_section
        )

    def _printed_basis_of_answers(self) -> dict[str, str]:
        parts = self._problem.whole.parts
        others = [part.label for k, part in enumerate(parts) if k not in self._parts]
        facts = {"fitted with": ", ".join(others)} if others else {}
        return facts | super()._printed_basis_of_answers()

    def _contents(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        facts, groups = self._whole._contents()
        return facts | {"focus": self._parts}, groups

    @property
    def _saved_problem(self) -> Problem:
        return self._whole._problem


class ResponseFit(OfResponse[Model], Fit[Model]):
    """Its likelihood, its `aic` and `bic` and its `check` are those of all the responses."""

    _shared = (
        "_outcome",
        "_point",
        "_rough_curvature",
        "_has_prior",
        "_intervals",
        "_threads",
        "_client",
    )

    def _renamed_predictor(self, problem: ResponseProblem) -> Any:
        predictor = self._whole._predictor
        return replace(
            predictor, structure=problem.structure, values=self._renamed(problem, predictor.values)
        )

    @functools.cached_property
    def _solved_chunks(self) -> list[SolvedChunk]:
        structure = self._problem.whole.structure
        return [
            replace(x, chunk=x.chunk and x.chunk.under(structure))
            for x in self._whole._solved_chunks
        ]

    @functools.cached_property
    def _measured(self) -> NormalUncertainty:
        return self._whole._measured.focused(
            self._space, None if self._parts[1:] else self._parts[0]
        )

    @functools.cached_property
    def _scores(self) -> Scores:
        return self._whole._scores

    @functools.cached_property
    def _spread(self) -> BlockSpread:
        return self._whole._spread

    @functools.wraps(Fit.check)
    def check(self, random_seed: Seed = None, *, draws: int | None = None) -> Check:
        return self._whole.check(random_seed, draws=draws)

    def _posterior(self, draws: int, parameters: str, random_seed: Seed) -> Posterior[Model]:
        return self._whole._posterior(draws, parameters, random_seed)._focus(self._parts)


class ResponsePosterior(OfResponse[Model], Posterior[Model]):
    """Its `to_idata` has this response's parameters, latent values and predictions alone."""

    _shared = ("_groups", "_seed", "_method", "_pareto_k", "_ess", "_mcse", "_n_chains")

    def _renamed_predictor(self, problem: ResponseProblem) -> Any:
        predictor = self._whole._predictor
        return replace(
            predictor, structure=problem.structure, draws=self._renamed(problem, predictor.draws)
        )

    def _arviz_groups(self) -> dict[str, xr.Dataset]:
        problem, part = self._problem, self._whole._problem.parts[self._parts[0]]
        names = {name: own for own, name in part.names.items()} | {
            part.observed: problem.names.observed
        }
        kept, found = [*names, "eta", "cluster_curve", "curve", "time", "censored"], {}
        for key, group in self._whole._all_groups.items():
            if "sample_stats" not in key:
                group = group[[name for name in kept if name in group]]
                group = (
                    group.isel(obs=part.rows).assign_coords(obs=problem.obs)
                    if "obs" in group.dims
                    else group
                )
                dims = {dim: str(dim).removeprefix(part.prefix) for dim in group.dims} | {
                    part.dim: "obs"
                }
                group = group.rename(
                    {
                        k: x
                        for k, x in (names | dims).items()
                        if k in {*group, *group.dims} and k != x
                    }
                )
            found[key] = group.copy(deep=True)
        for key in ("observed_data", "posterior_predictive"):
            found[key] = with_labels(problem, found[key])
        return found | {"posterior": with_effects(problem, found["posterior"])}
