import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FAMILY_LINKS, KERNELS, K, model, table

import ggpfr_pm as gg

seeds = st.integers(0, 10_000)
family_links = st.sampled_from(FAMILY_LINKS)


@given(family_links, seeds, st.permutations(range(8)))
def test_row_order_and_labels_do_not_matter(family_link, seed, labels):
    family, link = family_link
    data = table(family, 8, seed=seed)
    other = data.assign(id=[f"é/{labels[i]}" for i in data["id"]]).sample(frac=1, random_state=seed)
    first, second = (model(own, family, link=link).fit() for own in (data, other))
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(
        second.predict()["mean"].sort_index(), first.predict()["mean"], rtol=1e-4, atol=1e-5
    )


@given(family_links, seeds, st.integers(-8, 8), st.integers(-8, 8))
def test_units_do_not_matter(family_link, seed, of_inputs, of_response):
    family, link = family_link
    data, unit = (
        table(family, 8, seed=seed),
        10.0**of_response if family in ("gamma", "gaussian") else 1,
    )
    other = data.assign(
        t=data["t"] * 10.0**of_inputs, x=data["x"] / 10.0**of_inputs, y=data["y"] * unit
    )
    arguments = {"link": link, "linear": ["x"], "kernel": K.Matern32() + K.Linear()}
    first, second = (model(own, family, **arguments).fit() for own in (data, other))
    assert second.log_likelihood + len(data) * np.log(unit) == pytest.approx(
        first.log_likelihood, abs=1e-3
    )
    np.testing.assert_allclose(
        second.predict()["mean"] / unit, first.predict()["mean"], rtol=1e-3, atol=1e-3
    )


@given(st.sampled_from(["probit", "logit"]), seeds, st.floats(-40, 40), st.floats(-12, 8))
def test_probabilities_sum_to_one(link, seed, level, log_variance):
    priors = {
        "beta": level,
        "se_variance": np.exp(log_variance),
        "se_lengthscale": 2,
        "thresholds": [0, 1, 3],
    }
    data = table("ordinal", seed=seed)
    fit = model(data, "ordinal", link=link, priors=priors).fit()
    mass = fit.predict(data.assign(id=2 * data["id"])).filter(like="p_")
    assert (mass >= 0).all(axis=None)
    np.testing.assert_allclose(mass.sum(axis=1), 1)


@given(family_links, st.sampled_from(KERNELS), seeds)
def test_variances_are_never_negative(family_link, kernel, seed):
    family, link = family_link
    data = table(family, 6, seed=seed).assign(t=lambda d: d["t"].round())
    found = (
        model(data, family, link=link, kernel=kernel())
        .fit()
        .predict(data.assign(id=2 * data["id"]))
    )
    assert (found[["latent_sd", "variance"]] >= 0).all(axis=None)
    assert (found["lower"] <= found["upper"]).all()


@functools.cache
def saved(folder):
    fit = model().fit()
    fit.save(folder / "whole.nc")
    return fit.predict(), (folder / "whole.nc").read_bytes()


@given(st.floats(0, 1), st.binary(max_size=9), st.booleans())
def test_a_damaged_file_loads_whole_or_is_refused(tmp_path_factory, share, patch, truncate):
    folder = tmp_path_factory.getbasetemp()
    expected, whole = saved(folder)
    place = int(share * len(whole))
    (folder / "damaged.nc").write_bytes(
        whole[:place] + patch + (b"" if truncate else whole[place + len(patch) :])
    )
    try:
        loaded = gg.load(folder / "damaged.nc")
    except gg.FileFormatError:
        assert (folder / "damaged.nc").read_bytes() != whole
    else:
        assert loaded.predict().equals(expected)
