"""Open what `save` wrote."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.grouping import rounded_labels
from ggpfr_pm.data.tables import ROUNDED_LABELS
from ggpfr_pm.families import Family
from ggpfr_pm.kernels import Kernel
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.model import GGPFR
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.extended_posterior import ExtendedPosterior
from ggpfr_pm.results.fit import Fit, Outcome
from ggpfr_pm.results.joint.whole import fit_class
from ggpfr_pm.results.posterior import Posterior
from ggpfr_pm.results.predictions.predictors import PointPredictor
from ggpfr_pm.storage import files
from ggpfr_pm.storage.arguments import read_arguments
from ggpfr_pm.storage.earlier_formats import read_earlier_problem
from ggpfr_pm.storage.fingerprint import saved_values
from ggpfr_pm.storage.joint import read_joint
from ggpfr_pm.storage.labels import Json
from ggpfr_pm.storage.resolved import read_problem
from ggpfr_pm.storage.table import read_table
from ggpfr_pm.storage.verification import verify
from ggpfr_pm.support.errors import FileFormatError

_ON_A_BOUND = -20.0


def _problem(
    saved: Json, groups: dict[str, xr.Dataset], table: pd.DataFrame, code: dict[str, Any]
) -> Problem:
    if "joint" in saved:
        return read_joint(saved["joint"], groups.pop("resolved"), table, code)
    arguments = read_arguments(saved["model"], **code)
    # A new model refuses such labels, but the first release fitted them.
    if any(rounded_labels(table[c]).any() for c in arguments["curve"] + arguments["cluster"]):
        table.attrs[ROUNDED_LABELS] = True
    if "resolved" in saved:
        return read_problem(saved["resolved"], groups.pop("resolved"), arguments, table)
    return read_earlier_problem(arguments, table)


def _fit(model: GGPFR, facts: dict[str, Any], groups: dict[str, xr.Dataset]) -> Fit:
    problem, state = model._problem, groups["optimiser"]
    values = saved_values(problem, groups)
    predictor = PointPredictor(problem.structure, values, Method(**facts["method"]))
    outcome, point = Outcome(**facts["outcome"]), state["point"].to_numpy()
    space = problem.space(outcome.estimate)
    if space.densities:
        # Earlier releases gave some priors other bounds, so their point was on another scale.
        with np.errstate(all="ignore"):
            now = np.nan_to_num(space.point(values), nan=_ON_A_BOUND, neginf=_ON_A_BOUND)
        if not np.allclose(now, point):
            point = now
    curvature = state["curvature"].to_numpy()
    fit = fit_class(problem)(model, predictor, outcome, point, curvature, facts["seconds"])
    # A file keeps only the text of each warning.
    fit._warned_of = [label for label in space.labels if label in " ".join(facts["warnings"])]
    return fit


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Kernel | None = None,
    family: Family | Sequence[Family | str] | None = None,
    priors: Mapping[str, Any] | None = None,
    cluster_kernel: Kernel | None = None,
) -> Any:
    """Open a saved `Fit` or `Posterior`. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
    kernel, family, priors, cluster_kernel : optional
        As they were given to `GGPFR`, if they hold your code: a subclass, `FromPyMC`, or
        a ``pm.CustomDist``. The error says when one is needed. One with other settings is refused.

    Returns
    -------
    Fit or Posterior

    Examples
    --------
    >>> import tempfile
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("albumin ~ varying(trt)", pbc, time="day", curve="id", family="gaussian")
    >>> folder = tempfile.TemporaryDirectory()
    >>> fit.save(f"{folder.name}/fit.nc")
    >>> gg.load(f"{folder.name}/fit.nc").terms().equals(fit.terms())
    True
    >>> folder.cleanup()
    """
    saved, groups = files.read(path)
    result: Fit | Posterior
    try:
        facts, table = saved["result"], read_table(saved["table"], groups.pop("table"))
        code = {
            "kernel": kernel,
            "family": family,
            "priors": priors,
            "cluster_kernel": cluster_kernel,
        }
        problem = _problem(saved, groups, table, code)
        verify(problem, saved, groups)
        model = GGPFR._of(problem)
        if facts["kind"] == "Fit":
            result = _fit(model, facts, groups)
        elif "extension" in facts:
            result = ExtendedPosterior(model, groups, facts["seconds"], facts["extension"])
        else:
            quality = facts["pareto_k"], facts["ess"], facts.get("mcse")
            kind = fit_class(problem)._posterior_class
            result = kind(model, groups, facts["method"], facts["seconds"], *quality)
        result._warnings = list(facts["warnings"])
        result._progressbar = facts.get("progressbar", True)
    except (KeyError, TypeError, IndexError) as error:
        raise FileFormatError(f"{path} is not as save() writes it: {error!r}.") from error
    return result._focus(tuple(facts["focus"])) if "focus" in facts else result  # type: ignore[union-attr]
