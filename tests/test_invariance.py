"""Changes to a table or a formula that must not move an answer, on random models of every term."""

from dataclasses import dataclass, field, replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from scipy.special import expit

import ggpfr_pm as gg
from ggpfr_pm.estimation import search
from ggpfr_pm.terms.registry import TERMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Ways to write each kind of term. {lag} stands for two visits, in the unit of the time.
SPELLINGS = {
    "varying": ["varying(arm)", "varying(arm + age)", "varying(arm * sex)"],
    "linear": ["arm * age", "arm + sex + age + I(age ** 2)", "arm + scale(age)", "arm / sex"],
    "smooth": ["s(dose)"],
    "surface": ["s(heat, wind)", "s(heat, t)"],
    "shared_gp": ["gp(cloud, sex, t)", "gp(cloud, frost)"],
    "lagged": ["lagged(rain, {lag})"],
    "ff": ["ff(sun)"],
    "crossed": ["(1 | observer)"],
}
NUMBERS = ["age", "dose", "heat", "wind", "rain", "sun", "cloud", "frost"]


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame
    terms: list
    family: str
    arguments: dict = field(default_factory=dict)
    step: float = 1.0
    start: float = 0.0

    def fit(self, **more):
        formula = "y ~ " + " + ".join(self.terms).format(lag=f"{2 * self.step:.15g}")
        table, given = more.pop("table", self.table), self.arguments | more
        return gg.fit(formula, table, time="t", curve="id", family=self.family, **given)


def random_case(kind):
    """A model with this kind of term, the arm, and one more kind."""
    rng = np.random.default_rng(list(SPELLINGS).index(kind))
    curve, visit = np.divmod(np.arange(48 * 6), 6)
    table = pd.DataFrame({name: rng.normal(size=len(curve)) for name in NUMBERS})
    table = table.assign(id=curve, t=1.0 * visit, age=rng.normal(size=48)[curve])
    table["arm"] = rng.permutation(np.repeat(list("abc"), [22, 14, 12]))[curve]
    table["sex"], table["w"] = np.array(["f", "m"])[curve % 2], 1.0 + curve % 3
    table["observer"] = rng.integers(0, 6, len(curve))
    eta = 0.3 * table[NUMBERS].sum(axis=1) + 0.3 * np.sin(2 * table["dose"])
    eta += (table["arm"] == "b") * np.sin(visit / 2) + 0.5 * rng.normal(size=48)[curve]
    eta += 0.3 * rng.normal(size=6)[table["observer"]]
    family = rng.choice(["gaussian", "poisson", "bernoulli"])
    draws = rng.normal(eta, 0.5), rng.poisson(np.exp(eta)), rng.binomial(1, expit(eta))
    table["y"] = dict(zip(["gaussian", "poisson", "bernoulli"], draws, strict=True))[family]
    kinds = {kind, rng.choice(list(SPELLINGS))}
    kinds |= set() if kinds & {"varying", "linear"} else {rng.choice(["varying", "linear"])}
    terms = [str(rng.choice(SPELLINGS[name])) for name in sorted(kinds)]
    is_weighted = "crossed" not in kinds and rng.random() < 0.5
    return Case(table, terms, str(family), {"weights": "w"} if is_weighted else {})


def other_units(case):
    scaled = {name: case.table[name] * 10.0 ** (3 - i) for i, name in enumerate(NUMBERS)}
    table = case.table.assign(**scaled, t=case.table["t"] / 10, w=case.table["w"] * 5.001)
    return replace(case, table=table, step=0.1)


def other_origins(case):
    shifted = {name: case.table[name] + 50 * (i + 1) for i, name in enumerate(NUMBERS)}
    return replace(case, table=case.table.assign(**shifted, t=case.table["t"] + 2000), start=2000)


def other_coding(case):
    orders = {"arm": list("cab"), "sex": ["m", "f"]}
    coded = {name: pd.Categorical(case.table[name], order) for name, order in orders.items()}
    names = {name: "no. " + (-case.table[name]).astype(str) for name in ("id", "observer")}
    return replace(case, table=case.table.assign(**coded, **names))


def other_order(case):
    return replace(case, table=case.table.sample(frac=1, random_state=0), terms=case.terms[::-1])


def answers(case, fit):
    """Means and sds of a contrast under both populations, and of the rows' linear predictors."""
    asked = {"times": [case.start + case.step * visit for visit in (0, 3)]}
    contrasts = (
        fit.contrast("arm", ("a", "b"), population=population, **asked)[["mean", "sd"]]
        for population in ("curves", "model")
    )
    # The first rows of a curve lack their lags.
    rows = pd.DataFrame(fit.predict()[["latent_mean", "latent_sd"]]).dropna()
    return np.vstack([*contrasts, rows.sort_index()])


def assert_same(found, expected):
    assert np.abs((found - expected) / expected[:, [1]]).max() < 0.03


@pytest.fixture(scope="module")
def settled():
    """By default two searches may stop a seventh of an sd apart in a smoothing variance."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_SMOOTHING_GAIN", 1e-3)
        yield


@pytest.fixture(scope="module", params=list(SPELLINGS))
def original(request, settled):
    case = random_case(request.param)
    fit = case.fit()
    return case, fit, answers(case, fit)


def test_every_kind_of_term_is_tried():
    assert list(SPELLINGS) == [kind.argument for kind in TERMS]


@pytest.mark.parametrize("change", [other_units, other_origins, other_coding, other_order])
def test_an_answer_does_not_move(original, change):
    case = change(original[0])
    assert_same(answers(case, case.fit()), original[2])


def test_a_saved_fit_gives_the_same_answers(original, tmp_path):
    case, fit, expected = original
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(answers(case, gg.load(tmp_path / "fit.nc")), expected, atol=1e-6)


@pytest.mark.slow
def test_dask_gives_the_same_terms_or_refuses_the_term_by_name(original):
    case, fit, _ = original
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        given = {"table": dd.from_pandas(case.table, 3), "client": client}
        if any(term.startswith(("lagged", "ff")) for term in case.terms):
            with pytest.raises(NotImplementedError, match="lagged.*Dask"):
                case.fit(**given)
        else:
            found, expected = (x.terms()[["mean", "sd"]] for x in (case.fit(**given), fit))
            assert_same(found.to_numpy(), expected.to_numpy())
