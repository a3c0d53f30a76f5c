"""Files of the recommended model keep their priors and their answers.

Run as a script, with a folder's name, this file writes the fixtures of the installed release.
Those in `format_3/` come from commit 757f091, which had no `gp()`.
"""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from support import K, table

import ggpfr_pm as gg

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("format_*/recommended.json"))
HEURISTICS = [
    "problem.problem.resolve",
    "problem.problem.check_basis",
    "storage.earlier_formats.resolve",
    "problem.resolve.choose_basis",
    "problem.resolve.choose_covariance",
    "problem.resolve.choose_scalings",
    "problem.resolve.with_term_priors",
    "problem.persistence.Persistence.measure",
    "problem.raw_spread.RawSpread.measure",
    "data.coded_table.CodedTable.learn",
    "data.formula_terms.FormulaTerms.__init__",
    "terms.input_curves.Sampling.of",
]


def visits(family, n_points=7):
    data = table(family, 16, n_points, one_grid=True)
    return data.assign(rater=np.arange(len(data)) % 3, visit=data["t"].rank(method="dense"))


def burst():
    """The curves agree at first and then spread, and one response is an outlier."""
    data = visits("t")
    y = data["y"] * np.where(data["t"] > 6, 5.0, 0.5)
    return data.assign(y=y.where(data.index != 20, 200.0))


# Each has a formula, a family, a table and further arguments.
MODELS = {
    "binary": ("y ~ varying(arm) + scale(x) + (1 | site)", "bernoulli", visits("bernoulli"), {}),
    "burst": ("y ~ varying(arm) + s(x) + (1 | rater)", "t", burst(), {}),
    "curves": ("y ~ lagged(x, 3) + ff(n)", "gaussian", visits("gaussian", 9), {}),
    "visit-means": ("y ~ C(visit) + arm * x", "ordinal", visits("ordinal", 4), {}),
    "surface": (
        "y ~ s(x, t) + offset(o) + (1 + x | site)",
        "poisson",
        visits("poisson"),
        {"kernel": K.PrincipalComponents(2)},
    ),
    "sensors": ("y ~ gp(x, o, arm)", "poisson", visits("poisson"), {}),
    "priors": (
        "y ~ varying(arm) + x + o",
        "gamma",
        visits("gamma").assign(w=lambda data: 1 + data["id"] % 3),
        {
            "basis": gg.PSpline(period=12),
            "weights": "w",
            "priors": {"arm": pm.Normal.dist(0.1, 0.2), "x": pm.Laplace.dist(0, 1), "alpha": 5.0},
        },
    ),
}


def fitted(name):
    formula, family, data, arguments = MODELS[name]
    terms = {"time": "t", "curve": "id", "family": family, "method": "laplace"}
    with warnings.catch_warnings(action="ignore"):
        return gg.fit(formula, data, progressbar=False, **terms, **arguments)


def answers(fit):
    """The priors, and the predictions at the estimate. No search or Hessian moves these."""
    space = fit.model._problem.prior_space
    with warnings.catch_warnings(action="ignore"):
        predictions = fit.predict(fit.model.data.iloc[4::11], parameters="fixed")
    found = {key: predictions[key].tolist() for key in ("latent_mean", "mean", "variance")}
    found |= {"centre": space.centre.tolist(), "spread": space.spread.tolist()}
    return found | {"log prior": space.log_prior(fit._point)[0]}


FILES = [(x, name) for x in FOLDERS for name in MODELS if (x.name, name) != ("format_3", "sensors")]


@pytest.mark.parametrize(("folder", "name"), FILES, ids=lambda x: getattr(x, "name", x))
def test_a_file_keeps_its_priors_and_predictions(folder, name):
    """If a changed default fails this, give its old rule to `storage/earlier_formats.py`."""
    expected = json.loads((folder / "recommended.json").read_text())[name]
    for key, values in answers(gg.load(folder / f"{name}.nc")).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-5, atol=1e-7, err_msg=key)


def refuse(*_, **__):
    raise AssertionError("A default was chosen again.")


@pytest.mark.parametrize(("folder", "name"), FILES, ids=lambda x: getattr(x, "name", x))
def test_a_saved_model_is_loaded_without_choosing_any_default(folder, name, tmp_path, monkeypatch):
    fit = gg.load(folder / f"{name}.nc")
    fit.save(tmp_path / "fit.nc")
    for heuristic in HEURISTICS:
        monkeypatch.setattr(f"ggpfr_pm.{heuristic}", refuse)
    for kind in gg.terms.registry.TERMS:
        monkeypatch.setattr(kind, "learn", refuse)
        monkeypatch.setattr(kind, "window", refuse)
    for method in ("parameters", "latent_scale"):
        monkeypatch.setattr(type(fit.model._problem.spec.family), method, refuse)
    loaded = gg.load(tmp_path / "fit.nc")
    np.testing.assert_equal(answers(loaded), answers(fit))
    assert loaded.model.choices.equals(fit.model.choices)
    assert loaded.model._problem.resolved.user_priors == fit.model._problem.resolved.user_priors
    with pytest.raises(AssertionError, match="chosen again"):
        gg.load(FOLDERS[0] / "binary.nc")


def test_a_file_keeps_its_population_when_the_default_changes(tmp_path, monkeypatch):
    def switched(table, rules):
        return replace(resolve(table, rules), population="curves")

    resolve = gg.problem.resolve.resolve
    for module in ("problem.problem", "storage.earlier_formats"):
        monkeypatch.setattr(f"ggpfr_pm.{module}.resolve", switched)
    fitted("visit-means").save(tmp_path / "fit.nc")
    assert gg.load(tmp_path / "fit.nc").model._problem.resolved.population == "curves"
    assert gg.load(FOLDERS[0] / "visit-means.nc").model._problem.resolved.population == "model"


if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]), []
    for name in MODELS:
        (fit := fitted(name)).save(folder / f"{name}.nc")
        lines.append(f"{json.dumps(name)}: {json.dumps(answers(fit))}")
    (folder / "recommended.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
