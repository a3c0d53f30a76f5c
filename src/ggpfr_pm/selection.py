"""Choose a basis and a kernel by an information criterion."""

import itertools
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.kernels import Kernel
from ggpfr_pm.latents.marginal import METHODS
from ggpfr_pm.model import GGPFR
from ggpfr_pm.problem.description import bic_caveat
from ggpfr_pm.results.fit import Fit
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import DataWarning, DegenerateFitWarning, check_choice, warn


class Selection(Displayed):
    """The candidates of `select`, best first."""

    def __init__(self, table: pd.DataFrame, best: Fit, criterion: str) -> None:
        self._table, self._best, self._criterion = table, best, criterion

    @property
    def table(self) -> pd.DataFrame:
        """A row a candidate. `delta` is its criterion less the best one's."""
        return self._table.copy()

    @property
    def best(self) -> Fit[GGPFR]:
        """The fit of the best candidate; its model is ``best.model``."""
        return self._best

    def _card(self) -> Card:
        table = self._table.drop(columns="warnings")
        for column in ("log_likelihood", "aic", "bic", "delta"):
            table[column] = table[column].map("{:.1f}".format)
        return Card(f"Selection by {self._criterion.upper()}", {}, table)


def _candidates(what: str, given: Any, default: Any) -> list[Any]:
    found = [default] if given is None else list(given) if np.iterable(given) else [given]
    if not found:
        raise ValueError(f"{what} is empty. List the candidates, or leave it out.")
    return found


def _models(model: GGPFR, bases: list[Any], kernels: list[Any]) -> list[GGPFR]:
    """Each candidate keeps the model's priors that name a term or one of its parameters."""
    keywords, data = model._problem.spec.keywords(), model._problem.source.frame
    current, models = model.basis, []
    of_terms = set(keywords["priors"]) - {p.name for p in model._problem.parameters}
    for basis, kernel in itertools.product(bases, kernels):
        if isinstance(basis, int | np.integer) and isinstance(current, PSpline):
            basis = PSpline(int(basis), current.period)
        elif isinstance(basis, int | np.integer) and isinstance(current, BSpline):
            knots = current.knots if isinstance(current.knots, str) else "uniform"
            basis = BSpline(int(basis), min(3, max(int(basis) - 1, 0)), knots)
        changed: dict[str, Any] = keywords | {"basis": basis, "kernel": kernel, "priors": None}
        found = GGPFR._from_keywords(data, changed)
        names = {p.name for p in found._problem.parameters} | of_terms
        changed["priors"] = {
            name: prior for name, prior in keywords["priors"].items() if name in names
        }
        models.append(GGPFR._from_keywords(data, changed) if changed["priors"] else found)
    return models


def select(
    model: GGPFR,
    basis: Sequence[BSpline | PSpline | int] | None = None,
    kernel: Sequence[Kernel | None] | None = None,
    criterion: str = "bic",
    **fit_arguments: Any,
) -> Selection:
    """Fit every combination of these bases and kernels, and rank them.

    Parameters
    ----------
    model : GGPFR
        Gives everything else, and the basis or the kernel if that is left out.
    basis : list of BSpline, PSpline or int, optional
        A number is the size of a cubic basis of the model's kind.
    kernel : list of Kernel or None, optional
    criterion : {"bic", "aic"}
        Both count a penalised curve by its effective degrees of freedom.
    **fit_arguments
        For `GGPFR.fit`. With ``method="auto"`` all candidates get the best method that any of
        them needs, since only then can their likelihoods be compared.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> model = gg.GGPFR(pbc, response="hepato", time="day", curve="id", family="bernoulli")
    >>> gg.select(model, basis=[4, 6, 8]).best.model.basis.size
    4
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    if not isinstance(model, GGPFR):
        raise ValueError(f"select takes a GGPFR model, not {type(model).__name__}.")
    model._problem.require_unweighted("select")
    if model._problem.parts[1:]:
        raise NotImplementedError(
            "select takes a model of one response that has no hurdle. Fit each candidate, and "
            "compare their aic or bic."
        )
    bases = _candidates("basis", basis, model.basis)
    models = _models(model, bases, _candidates("kernel", kernel, model.kernel))
    # A poor candidate is expected to be degenerate. Its warnings go into the table.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegenerateFitWarning)
        fits = [candidate.fit(**fit_arguments) for candidate in models]
        best = max((fit.method for fit in fits), key=METHODS.index)
        again: dict[str, Any] = {"random_seed": 0} | fit_arguments | {"method": best}
        if best != "importance":
            again.pop("draws", None)
        fits = [fit if fit.method == best else fit.model.fit(**again) for fit in fits]
    if criterion == "bic" and (caveat := bic_caveat(model._problem)):
        warn(caveat, DataWarning)
    score = operator.attrgetter({"bic": "_bic", "aic": "aic"}[criterion])
    fits.sort(key=score)
    rows = [
        {
            "basis": repr(fit.model.basis),
            "kernel": repr(fit.model.kernel),
            "n_parameters": fit._outcome.n_parameters,
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "bic": fit._bic,
            "delta": score(fit) - score(fits[0]),
            "method": fit.method,
            "converged": fit.converged,
            "warnings": " ".join(fit.warnings),
        }
        for fit in fits
    ]
    if fits[0].warnings and fits[0].converged:
        warn(f"In the best candidate: {' '.join(fits[0].warnings)}", DegenerateFitWarning)
    return Selection(pd.DataFrame(rows), fits[0], criterion)
