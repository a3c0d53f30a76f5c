"""A new term, a family's column and a parameter that differs by row, each added in one place."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import K, differences, model, some_point, table

import ggpfr_pm as gg
from ggpfr_pm.blocks.planning import make_chunks
from ggpfr_pm.families.base import FamilyColumn
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import EP, LAPLACE, evaluate
from ggpfr_pm.latents.model import FINAL
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.parameters.row_factor import RowFactor
from ggpfr_pm.terms.base import DenseColumns, Effect, EffectCurve, Term
from ggpfr_pm.terms.registry import TERMS
from ggpfr_pm.terms.splines import Spline


def waves(x):
    return np.column_stack([np.sin(x), np.cos(x)])


@dataclass(frozen=True, eq=False)
class Harmonic(Term):
    """a sin(x) + b cos(x), of one column."""

    argument, coding, example, function = "harmonic", "numbers", "y ~ harmonic(x)", "harmonic"

    column: str
    range: Spline

    @classmethod
    def learn(cls, entries, table):
        moments, dims = table.moments[cls.argument], {"wave": ["sin", "cos"]}
        coefficients = gg.Parameter("wave_coef", 0.0, 5.0, -np.inf, dims=dims, role="coefficient")
        span = Spline(np.array([moments.low[0], moments.high[0]]), 0)
        return cls(coefficients, None, entries[0], span)

    def columns(self, rows):
        return DenseColumns(waves(rows.data[self.argument][0]).T)

    def printed(self):
        return [f"harmonic({self.column})"]

    def effects(self, times, shares):
        return {self.printed()[0]: Effect(np.eye(2)[0], np.eye(2), np.zeros((0, 2)))}

    def curves(self):
        return [EffectCurve(self.printed()[0], self.column, self.range, waves)]


@pytest.fixture
def registered():
    TERMS.insert(-1, Harmonic)
    yield
    TERMS.remove(Harmonic)


@pytest.mark.usefixtures("registered")
def test_a_new_term_has_its_syntax_tables_plot_pymc_node_and_file(tmp_path):
    data, terms = table("poisson", 30), {"time": "t", "curve": "id", "family": "poisson"}
    terms |= {"basis": gg.BSpline(4), "kernel": K.Constant()}
    by_hand = data.assign(a=np.sin(data["x"]), b=np.cos(data["x"]))
    fit = gg.GGPFR.from_formula("y ~ harmonic(x)", data, **terms).fit(estimate="ml")
    expected = gg.GGPFR.from_formula("y ~ a + b", by_hand, **terms).fit(estimate="ml")
    np.testing.assert_allclose(fit.predict(), expected.predict(), rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(
        fit.terms().iloc[1, 1:5].astype(float),
        expected.terms().iloc[1, 1:5].astype(float),
        atol=2e-3,
    )
    averages = (own.average(data=by_hand[["x", "a", "b"]])["mean"] for own in (fit, expected))
    np.testing.assert_allclose(*averages, rtol=2e-3)
    assert fit.smooths(values=[0.0])["mean"].item() == pytest.approx(fit.params["wave_coef"][1])
    assert "harmonic(x)" in repr(fit)
    assert np.ravel(fit.plot_smooths())[0].get_title() == "harmonic(x)"

    draws, built = fit.posterior(4, random_seed=0).to_idata().posterior, fit.model.build()
    eta = pm.pytensorf.compile(
        built.free_RVs, built["eta"], mode=python_mode(), on_unused_input="ignore"
    )
    free = [draws[x.name].to_numpy()[0, 0].astype(x.dtype) for x in built.free_RVs]
    np.testing.assert_allclose(eta(*free), draws["eta"][0, 0], atol=1e-4)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gg.load(tmp_path / "fit.nc").smooths(), fit.smooths())


def test_the_compiled_path_is_not_offered_for_a_column_that_it_does_not_know():
    class Exposed(gg.families.Poisson):
        _compiled_code = gg.families.Poisson()._compiled_code
        _columns = (FamilyColumn("exposure", 1.0, "positive numbers", lambda x: x > 0),)

    problem = model(family="poisson")._problem
    assert Likelihood.at(problem.structure, problem.rows, {}).compiled_form is not None
    rows = replace(problem.rows, data={**problem.rows.data, "exposure": problem.rows.time[None]})
    likelihood = Likelihood.at(replace(problem.structure, family=Exposed()), rows, {})
    assert likelihood.compiled_form is None
    np.testing.assert_array_equal(likelihood.keywords(ndim=1)["exposure"], rows.time)


def with_changing(name, own):
    """The model's structure, with the log of this parameter linear in the time."""
    slope = gg.Parameter("slope", 0.0, 1.0, -np.inf, dims={"by": ["t"]})
    factor = RowFactor(slope, lambda rows: rows.time[None] / 10)
    return replace(own._problem.structure, family_factors={name: factor})


def log_z(structure, own, values, method=LAPLACE):
    (chunk,) = make_chunks(structure, own._problem.rows)
    return evaluate(WarmChunk(chunk), values, ["slope"], method, FINAL)


def test_noise_that_differs_by_row_gives_the_exact_normal_likelihood():
    own = model(family="gaussian", kernel=K.Constant(), basis=gg.BSpline(1, 0))
    values = {"beta": np.zeros((1, 1)), "constant_variance": 0.7, "sigma": 0.5, "slope": np.ones(1)}
    expected = sum(
        stats.multivariate_normal.logpdf(rows["y"], cov=0.7 + np.diag(0.25 * np.exp(rows["t"] / 5)))
        for _, rows in own.data.groupby("id")
    )
    assert log_z(with_changing("sigma", own), own, values).log_z == pytest.approx(expected)


@pytest.mark.parametrize("method", [LAPLACE, EP], ids=lambda method: method.name)
@pytest.mark.parametrize(
    ("family", "name"), [("gaussian", "sigma"), ("negativebinomial", "alpha"), ("beta", "kappa")]
)
def test_its_gradient_equals_finite_differences(family, name, method):
    own = model(family=family)
    structure, values = with_changing(name, own), own._problem.space("ml").values(some_point(own))

    def at(slope):
        return log_z(structure, own, values | {"slope": slope}, method)

    expected = differences(lambda slope: at(slope).log_z, np.array([0.4]), 1e-4)
    np.testing.assert_allclose(at(np.array([0.4])).gradient, expected, rtol=1e-3)
