"""An argument of `sample` takes effect, or is refused with the way out."""

import warnings

import numpy as np
import pytest
from support import model, table, uncompiled_nuts

import ggpfr_pm as gg
from ggpfr_pm.graph.arguments import sampler_arguments
from ggpfr_pm.support import compat

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ggpfr_pm.ConvergenceWarning")]


@pytest.fixture(scope="module")
def own():
    return model(table("gaussian", 4), "gaussian", priors={"sigma": 0.5})


def run(own, **given):
    return own.sample(5, **uncompiled_nuts(tune=7, chains=1, random_seed=0) | given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nuts_sampler": "numpyro"}, r"numpyro.*build\('per_curve'\)"),
        ({"nuts_sampler": "blackjax", "marginal": "ep"}, r"blackjax.*build\("),
        ({"compile_kwargs": {"mode": "JAX"}}, r"jax.*build\("),
        ({"nuts_sampler": "nutpie", "nuts": {"backend": "jax"}}, r"jax.*build\("),
        ({"nuts_sampler": "nutpie", "init": "adapt_full"}, "ignore init.*'pymc'"),
        ({"idata_kwargs": {"include_transformed": True}}, r"idata_kwargs.*build\("),
        ({"keep_warning_stat": True}, r"keep_warning_stat.*build\("),
        ({"return_inferencedata": False}, r"return_inferencedata.*build\("),
        ({"start": {"beta": 0}}, r"start.*build\("),
        ({"scaling": np.ones(3)}, r"scaling.*build\("),
        ({"tunes": 5}, "tunes.*tune"),
        ({"nuts": {"Emx": 10}, "nuts_sampler": "pymc"}, "Emx.*Emax"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, "twice"),
        ({"chains": 0}, "chains"),
        ({"tune": -1}, "tune"),
        ({"fixed": {"sigma": 2.0}}, "'sigma'.*priors"),
    ],
    ids=lambda x: next(iter(x)) if isinstance(x, dict) else "",
)
def test_what_cannot_take_effect_is_refused(own, given, message):
    with pytest.raises(ValueError, match=message):
        own.sample(5, **given)


def test_none_is_the_default_and_the_sampler_suits_the_arguments():
    def resolved(**given):
        return sampler_arguments(given, marginal=False, has_gp=True)

    assert resolved(**dict.fromkeys(compat.sample_arguments())) == resolved()
    assert resolved(tune=None)["tune"] == 400
    assert resolved(init="auto")["nuts_sampler"] == compat.default_sampler()
    for given in ({"jitter_max_retries": 3}, {"step_scale": 0.1}, {"mp_ctx": "spawn"}):
        assert resolved(**given)["nuts_sampler"] == "pymc"


@pytest.mark.parametrize("marginal", [None, "laplace"])
def test_tuning_draws_are_kept_and_saved(own, marginal, tmp_path):
    kept = run(
        own, marginal=marginal, discard_tuned_samples=False, idata_kwargs={"log_prior": True}
    )
    assert kept.summary().equals(run(own, marginal=marginal).summary())
    kept.save(tmp_path / "kept.nc")
    idata = gg.load(tmp_path / "kept.nc").to_idata()
    assert idata["warmup_posterior"]["beta"].shape == (1, 7, 1, 4)
    assert idata["warmup_sample_stats"]["diverging"].shape == (1, 7)
    assert idata["log_prior"]["beta"].shape == (1, 5, 1, 4)


@pytest.mark.parametrize("form", [None, "nuts", "nuts_sampler_kwargs"])
def test_an_option_of_nuts_arrives_in_each_form(own, form):
    options = {"max_treedepth": 1, "early_max_treedepth": 1}
    idata = run(own, **{form: options} if form else options).to_idata()
    assert idata["sample_stats"]["n_steps"].max() == 1


def test_the_checks_can_be_silenced(own):
    with warnings.catch_warnings():
        warnings.simplefilter("error", gg.ConvergenceWarning)
        assert not run(own, compute_convergence_checks=False).converged
