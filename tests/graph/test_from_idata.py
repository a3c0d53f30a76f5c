"""The way back from pm.sample, and what is refused once the user has changed the model."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import K, model, recommended, table

import ggpfr_pm as gg
from ggpfr_pm.results.draws.extension import follows_our_likelihood
from ggpfr_pm.results.draws.idata import finished_draws
from ggpfr_pm.support import compat

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLUSTERED = "y ~ varying(arm) + x + offset(o) + (1 | site)"


def groups_of(idata, *names):
    return {name: compat.unpack(idata, name) for name in names}


@functools.cache
def drawn(formula="y ~ arm + x", **arguments):
    fit = recommended(formula, table("poisson", 20, 5, level=1), "poisson", **arguments)
    return fit.posterior(100, random_seed=0)


@pytest.mark.parametrize(
    ("formula", "arguments"), [("y ~ arm + x", {}), (CLUSTERED, {}), (CLUSTERED, {"kernel": None})]
)
def test_our_own_draws_come_back_whole_and_a_moved_eta_is_noticed(formula, arguments, tmp_path):
    posterior = drawn(formula, **arguments)
    own, idata = posterior.model, posterior.to_idata()
    back = own.from_idata(idata)
    for question in (lambda x: x.terms(), lambda x: x.contrast("arm"), lambda x: x.predict()):
        pd.testing.assert_frame_equal(question(back), question(posterior))
    draws = compat.unpack(idata, "posterior")
    moved = draws.assign(eta=draws["eta"] + 0.01 * own.data["x"].to_numpy())
    own.from_idata(compat.pack({"posterior": moved})).save(tmp_path / "moved.nc")
    theirs = gg.load(tmp_path / "moved.nc")
    np.testing.assert_allclose(
        theirs.predict()["latent_mean"], moved["eta"].mean(["chain", "draw"])
    )
    np.testing.assert_allclose(theirs.terms()["mean"], posterior.terms()["mean"])
    assert "its eta is not this model's" in repr(theirs)
    refused = {"contrast": ["arm"], "average": [], "loo": [], "predict": [own.data], "to_idata": []}
    for name, given in refused.items():
        with pytest.raises(
            ValueError, match=rf"{name}\(\) would answer for another model.*its eta"
        ):
            getattr(theirs, name)(*given)
    with pytest.warns(gg.DataWarning, match="'theirs' comes from another model"):
        gg.compare_posteriors(theirs=compat.pack({"posterior": moved}), ours=posterior)


def test_draws_of_the_parameters_alone_are_answered_with_a_warning_or_refused():
    posterior = drawn()
    own, draws = posterior.model, compat.unpack(posterior.to_idata(), "posterior")
    draws = draws[list(own._problem.prior_space.names)]
    with pytest.warns(gg.DataWarning, match="lack 'eta'.*without var_names"):
        back = own.from_idata(compat.pack({"posterior": draws}))
    np.testing.assert_allclose(*(x.predict()["latent_mean"] for x in (back, posterior)), atol=0.25)
    extended = own.from_idata(compat.pack({"posterior": draws.assign(slope=draws["coef"])}))
    with pytest.raises(ValueError, match="further variables.*without var_names"):
        extended.predict()
    with pytest.raises(ValueError, match="lack 'coef'"):
        own.from_idata(compat.pack({"posterior": draws.drop_vars("coef")}))
    with pytest.raises(ValueError, match="what pm.sample returns"):
        own.from_idata(posterior)


def test_every_chain_is_checked_under_any_prefix():
    posterior = drawn()
    own, draws = posterior.model, compat.unpack(posterior.to_idata(), "posterior")
    moved = draws.assign(eta=draws["eta"] + 0.1).assign_coords(chain=[1])
    both = xr.concat([draws, moved], "chain")
    assert "its eta is not" in repr(own.from_idata(compat.pack({"posterior": both})))
    named = draws.rename_vars({name: f"part::{name}" for name in draws.data_vars}).sel(chain=0)
    back = own.from_idata(compat.pack({"posterior": named}))
    np.testing.assert_allclose(back.terms()["mean"], posterior.terms()["mean"])


def test_other_responses_and_another_link_are_noticed():
    data = table("bernoulli")
    idata = model(data, "bernoulli", link="probit").fit().to_idata(50, random_seed=0)
    with pytest.raises(gg.DataError, match="other responses"):
        model(data.assign(y=1 - data["y"]), "bernoulli", link="probit").from_idata(idata)
    with pytest.raises(ValueError, match="its likelihood or"):
        model(data, "bernoulli").from_idata(idata).predict()


@pytest.mark.parametrize("arguments", [{}, {"kernel": K.Matern12()}, {"cluster": "site"}])
def test_steins_identity_holds_for_exact_draws_and_fails_under_other_noise(arguments):
    own = model(table("gaussian", 30), "gaussian", **arguments)
    posterior = own.fit().posterior(400, random_seed=0)
    assert follows_our_likelihood(posterior)
    draws = posterior._predictor.draws
    for factor in (0.8, 1.25 / 0.8):
        draws["sigma"] = draws["sigma"] * factor
        assert not follows_our_likelihood(posterior)


def test_the_longest_finished_stretch_of_interrupted_chains_is_kept():
    def kept(*lengths):
        values = np.where(np.arange(10) < np.array(lengths)[:, None], 1.0, np.nan)
        found = finished_draws(xr.Dataset({"x": (("chain", "draw"), values)}))
        return found["chain"].tolist(), found["draw"].stop

    assert kept(10, 10) == ([0, 1], 10)
    assert kept(10, 0, 8, 1) == ([0, 2], 8)
    with pytest.raises(ValueError, match="stopped while tuning"):
        kept(0, 0)


@pytest.fixture(scope="module")
def counts():
    return model(table("poisson", 20, 5, level=1), "poisson", linear=["arm"], kernel=K.Constant())


def sampled(built):
    return pm.sample(
        500, tune=400, chains=2, cores=1, model=built, random_seed=0, progressbar=False
    )


@pytest.mark.slow
@pytest.mark.xdist_group("from_idata")
def test_draws_of_the_built_model_are_an_ordinary_posterior(counts):
    with pm.Model() as theirs:
        counts.build(model=theirs)
        pm.Deterministic("ratio", pm.math.exp(theirs["coef"]))
    back = counts.from_idata(sampled(theirs))
    ours = counts.fit().posterior(parameters="importance", random_seed=0)
    assert type(back) is gg.Posterior and follows_our_likelihood(back)
    found, expected = (x.contrast("arm", over=(2, 8)).iloc[0] for x in (back, ours))
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.3 * expected["sd"])
    assert back.loo().se == pytest.approx(ours.loo().se, rel=0.05)


@pytest.mark.slow
@pytest.mark.xdist_group("from_idata")
def test_a_hierarchical_prior_is_kept_in_every_answer(counts):
    built = counts.build()
    with built:
        effect = pm.HalfNormal("spread", 0.01) * pm.Normal("standard", shape=1)
    back = counts.from_idata(sampled(pm.do(built, {"coef": effect})))
    assert "other priors" in repr(back)
    assert (
        back.contrast("arm", comparison="ratio")[["lower", "upper"]]
        .stack()
        .between(0.95, 1.05)
        .all()
    )
    assert (
        np.isfinite(back.loo().se) and back.predict(counts.data.assign(id=99)).notna().all().all()
    )


@pytest.mark.slow
@pytest.mark.xdist_group("from_idata")
def test_an_effect_that_is_held_at_zero_stays_there_through_a_round_trip():
    terms = {"time": "t", "curve": "id", "family": "gaussian", "kernel": K.Constant()}
    own = gg.GGPFR.from_formula("y ~ arm", table("gaussian", 20, 5), **terms)
    back = own.from_idata(sampled(pm.do(own.build("stacked"), {"coef": np.zeros(1)})))
    for result in (back, own.from_idata(back.to_idata())):
        np.testing.assert_allclose(result.contrast("arm")[["mean", "sd"]], 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.xdist_group("from_idata")
def test_a_reweighted_likelihood_is_refused_by_name(counts):
    with counts.build() as built:
        pm.Potential("twice", pm.logp(built["y"], counts.data["y"].to_numpy()))
    back = counts.from_idata(sampled(built))
    assert back.terms()["sd"].gt(0).all()
    with pytest.raises(ValueError, match=r"loo\(\) would answer.*its likelihood"):
        back.loo()
