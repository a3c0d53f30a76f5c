"""A fit and a posterior of several responses. Most questions are for one, ``joint[name]``."""

import functools
import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.event import risk as risks
from ggpfr_pm.results.event.associations import associations
from ggpfr_pm.results.event.response import EventFit, EventPosterior
from ggpfr_pm.results.fit import Fit
from ggpfr_pm.results.joint import correlations as between
from ggpfr_pm.results.joint.hurdle import HurdleFit, HurdlePosterior
from ggpfr_pm.results.joint.response import OfResponse, ResponseFit, ResponsePosterior
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.results.settings import refusing, with_settings
from ggpfr_pm.support.errors import unknown


def _choose_a_response(result: Any, name: str) -> str:
    example = f"joint[{next(iter(result._problem.responses))!r}].{name}(...)"
    return f"{name}() is a question about one response. Choose one first, as in {example}."


@refusing(_choose_a_response, Result, but=("summary", "save", "terms"))
@with_settings
class OfResponses(Result[Model]):
    _problem: JointProblem
    _kinds: tuple[type[OfResponse[Any]], ...]
    """The classes of one response, of a hurdle and of an event."""

    correlations = between.correlations
    plot_correlations = between.plot_correlations
    associations = associations
    risk = risks.risk
    plot_risk = risks.plot_risk

    @functools.cached_property
    def _focused(self) -> dict[tuple[int, ...], Any]:
        return {}

    def _focus(self, parts: tuple[int, ...]) -> Any:
        if parts not in self._focused:
            is_event = parts[0] == self._problem.structure.n_gps
            self._focused[parts] = self._kinds[-1 if is_event else len(parts) - 1](self, parts)
        return self._focused[parts]

    def __getitem__(self, name: Hashable) -> Any:
        """One response, with the methods of a `Fit` or a `Posterior`."""
        known = {part.label: (k,) for k, part in enumerate(self._problem.parts)}
        known |= self._problem.responses
        if name not in known:
            raise KeyError(unknown("response", name, self._problem.responses))
        return self._focus(known[name])

    def __iter__(self) -> Any:
        """The names of the responses."""
        return iter(self._problem.responses)

    @property
    def _each_part(self) -> dict[str, Any]:
        return {part.label: self._focus((k,)) for k, part in enumerate(self._problem.parts)}

    def _responses(self) -> dict[str, Any]:
        return {str(name): self[name] for name in self} | self._each_part

    def _as_asked(self) -> Any:
        """Whoever fits a hurdle alone has one response in mind."""
        responses = [*self._problem.responses.values()]
        return self._focus(responses[0]) if len(responses) == 1 else self

    def terms(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Those of every response, with the response as a first level of the index."""
        tables = {label: own.terms(ci_prob=ci_prob) for label, own in self._each_part.items()}
        return pd.concat(tables)

    def _warn_of_standard_errors(self) -> None:
        for own in self._each_part.values():
            own._warn_of_standard_errors()

    def _printed_table(self, of_parameters: pd.DataFrame) -> pd.DataFrame | None:
        if not self._problem.grid:
            return between.printed(self)
        with warnings.catch_warnings(action="ignore"):
            return associations(self).drop(columns="sd").rename(columns={"mean": "association"})

    def _printed_basis_of_answers(self) -> dict[str, str]:
        return Result._printed_basis_of_answers(self._focus((0,)))


class JointPosterior(OfResponses[Model], Posterior[Model]):
    """Draws from the posterior of several responses."""

    _kinds = ResponsePosterior, HurdlePosterior, EventPosterior


class JointFit(OfResponses[Model], Fit[Model]):
    """The fit of several responses."""

    _kinds = ResponseFit, HurdleFit, EventFit
    _posterior_class = JointPosterior

    @functools.cached_property
    def _widening(self) -> Any:
        found = {label: own._widening for label, own in self._each_part.items() if own._widening}
        if not found:
            return None
        label = max(found, key=lambda label: found[label].ratio)
        return replace(found[label], term=f"{found[label].term} of {label}")


def fit_class(problem: Problem) -> type[Fit[Any]]:
    return JointFit if isinstance(problem, JointProblem) else Fit
