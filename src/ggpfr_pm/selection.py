"""Choose a basis, a kernel and a number of classes by an information criterion."""

import itertools
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.kernels import Kernel, PrincipalComponents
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
        if "classes" in table:
            common = table[["basis", "kernel", "variance_by", "method"]].nunique() == 1
            table = table.drop(columns=common.index[common])
        for column in ("log_likelihood", "aic", "bic", "delta"):
            table[column] = table[column].map("{:.1f}".format)
        return Card(f"Selection by {self._criterion.upper()}", {}, table)


def _candidates(what: str, given: Any, default: Any) -> list[Any]:
    found = [default] if given is None else list(given) if np.iterable(given) else [given]
    if not found:
        raise ValueError(f"{what} is empty. List the candidates, or leave it out.")
    return found


def _candidate(model: GGPFR, basis: Any, kernel: Any, count: Any, **changes: Any) -> GGPFR:
    """It keeps those of the model's priors that name one of its own terms or parameters."""
    problem, current = model._problem, model.basis
    keywords, data = problem.spec.keywords(), problem.source.frame
    if isinstance(basis, int | np.integer) and isinstance(current, PSpline):
        basis = PSpline(int(basis), current.period)
    elif isinstance(basis, int | np.integer) and isinstance(current, BSpline):
        knots = current.knots if isinstance(current.knots, str) else "uniform"
        basis = BSpline(int(basis), min(3, max(int(basis) - 1, 0)), knots)
    changes = keywords | changes | {"basis": basis, "kernel": kernel, "classes": count}
    found = GGPFR._from_keywords(data, changes | {"priors": None})
    lost = {p.name for p in problem.parameters} | set(problem.structure.curves.class_names)
    lost -= {p.name for p in found._problem.parameters} | set(found._problem.structure.curves.names)
    priors = {name: prior for name, prior in keywords["priors"].items() if name not in lost}
    return GGPFR._from_keywords(data, changes | {"priors": priors}) if priors else found


def _variant(fit: Fit[GGPFR], n_components: int, is_steady: bool) -> GGPFR:
    """Its model with learnt shapes added to the kernel, and perhaps a spread that the time leaves
    alone, as those shapes may then do that work."""
    problem, kernel, changes = fit._problem, fit.model.kernel, {}
    if is_steady:
        changes["variance_by"] = [x for x in problem.variance_by if x != problem.spec.time]
    if kernel and n_components:
        kernel = kernel + PrincipalComponents(n_components)
    with warnings.catch_warnings(action="ignore"):
        return _candidate(fit.model, fit.model.basis, kernel, problem.spec.classes, **changes)


def _rivals(fits: list[Fit[GGPFR]], best: Fit[GGPFR]) -> list[tuple[int, GGPFR]]:
    """Variants of the candidates, with their places. Each class beyond the first adds one shape in
    which curves differ, so classes would win wherever the default kernel misses such a shape."""
    problem, leaves = best._problem, best._problem.structure.kernel.leaves
    is_default = any(leaf.pace for leaf in leaves) and not any(x.has_loadings for x in leaves)
    if not (is_default and problem.spec.time in problem.spec.inputs):
        return []
    is_chosen = problem.spec.variance_by == "auto" and problem.spec.time in problem.variance_by
    found = []
    for place, fit in enumerate(fits):
        lacking = problem.structure.n_classes - fit._problem.structure.n_classes
        counts = range(1, min(lacking + 1, len(problem.summary.times)))
        if fit.model.basis == best.model.basis:
            pairs = itertools.product(counts, [False, True][: 1 + is_chosen])
            found += [(place, _variant(fit, *pair)) for pair in pairs]
    if found and is_chosen:
        found.append((fits.index(best), _variant(best, 0, is_steady=True)))
    return found


def _by_one_method(fits: list[Fit[GGPFR]], fit_arguments: dict[str, Any]) -> list[Fit[GGPFR]]:
    best = max((fit.method for fit in fits), key=METHODS.index)
    again: dict[str, Any] = {"random_seed": 0} | fit_arguments | {"method": best}
    if best != "importance":
        again.pop("draws", None)
    return [fit if fit.method == best else fit.model.fit(**again) for fit in fits]


def _of_classes(fit: Fit[GGPFR]) -> dict[str, Any]:
    if (count := fit._problem.spec.classes) is None:
        return {}
    # The shares need no Hessian this way.
    members = fit.memberships()
    weights = {"certainty": members.max(axis=1).mean(), "smallest_share": members.mean().min()}
    return {
        "variance_by": ", ".join(map(str, fit._problem.variance_by)),
        "classes": count,
        **weights,
    }


def select(
    model: GGPFR,
    basis: Sequence[BSpline | PSpline | int] | None = None,
    kernel: Sequence[Kernel | None] | None = None,
    criterion: str = "bic",
    *,
    classes: Sequence[int] | None = None,
    **fit_arguments: Any,
) -> Selection:
    """Fit every combination of these bases, kernels and numbers of classes, and rank them.

    Parameters
    ----------
    model : GGPFR
        Gives everything else, and whichever of the three is left out.
    basis : list of BSpline, PSpline or int, optional
        A number is the size of a cubic basis of the model's kind.
    kernel : list of Kernel or None, optional
    criterion : {"bic", "aic"}
        Both count a penalised curve by its effective degrees of freedom.
    classes : list of int, optional
        The table then shows the `certainty`, which is the curves' mean probability of their
        likeliest class, and the `smallest_share`. Under the default kernel of a formula, classes
        must also beat fewer classes with `PrincipalComponents` added. Each row shows the `kernel`
        and the `variance_by` with which it did best.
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
    counts = _candidates("classes", classes, model._problem.spec.classes)
    kernels = _candidates("kernel", kernel, model.kernel)
    models = [_candidate(model, *each) for each in itertools.product(bases, kernels, counts)]
    score = operator.attrgetter({"bic": "_bic", "aic": "aic"}[criterion])
    # A poor candidate is expected to be degenerate. Its warnings go into the table.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DegenerateFitWarning)
        fits = _by_one_method([x.fit(**fit_arguments) for x in models], fit_arguments)
        rivals = _rivals(fits, min(fits, key=score)) if kernel is None else []
        every = _by_one_method(fits + [x.fit(**fit_arguments) for _, x in rivals], fit_arguments)
    fits = every[: len(models)]
    for (place, _), rival in zip(rivals, every[len(models) :], strict=True):
        if not rival._outcome.n_needless_classes:
            fits[place] = min(fits[place], rival, key=score)
    if criterion == "bic" and (caveat := bic_caveat(model._problem)):
        warn(caveat, DataWarning)
    fits.sort(key=score)
    rows = [
        {
            "basis": repr(fit.model.basis),
            "kernel": repr(fit.model.kernel),
            **_of_classes(fit),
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
