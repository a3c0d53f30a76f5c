import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import FAMILIES, K, model, table

import ggpfr_pm as gg
from ggpfr_pm.storage import files

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture
def path(tmp_path):
    model().fit().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_every_family_predicts_identically_in_a_new_process(tmp_path):
    results = {}
    for family in FAMILIES:
        kernel = K.Matern32("t", name="slow") * K.Periodic("t", period=4) + K.Linear("x")
        own = model(
            family=family, kernel=kernel, inputs=["t", "x"], cluster="site", varying=["arm"]
        )
        results[family] = own.fit(
            "importance" if family == "bernoulli" else "laplace", random_seed=0
        )
        results[f"{family}-draws"] = results[family].posterior(10, random_seed=0)
    for name, result in results.items():
        result.save(tmp_path / f"{name}.nc")
    script = (
        "import sys, pathlib, numpy, ggpfr_pm\n"
        "for path in pathlib.Path(sys.argv[1]).glob('*.nc'):\n"
        "    result = ggpfr_pm.load(path)\n"
        "    table = result.predict(result.model.data)\n"
        "    numpy.save(path.with_suffix('.npy'), table.to_numpy(float))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    for name, result in results.items():
        np.testing.assert_array_equal(
            np.load(tmp_path / f"{name}.npy"), result.predict(result.model.data)
        )


@pytest.mark.parametrize("name", ["fit-pymc5", "fit-pymc6", "posterior-pymc5", "posterior-pymc6"])
def test_files_of_format_1_open_whole(name):
    result = gg.load(FORMAT_1 / f"{name}.nc")
    expected = pd.read_csv(FORMAT_1 / f"{name}.csv")
    found = result.predict(parameters="fixed") if name.startswith("fit") else result.predict()
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-6, atol=1e-9)
    assert "matern32_variance" in result.model._problem.prior_space.densities
    assert np.isfinite(result.summary().iloc[:, :4]).all(axis=None)


def test_arviz_opens_the_files(path):
    assert "se_variance" in az.from_netcdf(path)["estimate"]
    other = path.with_name("posterior.nc")
    gg.load(path).posterior(20, random_seed=0).save(other)
    assert "se_variance" in az.summary(az.from_netcdf(other), kind="stats").index


@pytest.mark.parametrize(
    "prior",
    [
        pm.HalfNormal.dist(2.0),
        pm.Gamma.dist(mu=2.0, sigma=1.0),
        pm.Exponential.dist(0.5),
        pm.HalfStudentT.dist(3.0, 2.0),
        pm.InverseGamma.dist(3.0, 4.0),
        pm.LogNormal.dist(0.3, 0.5),
        pm.HalfCauchy.dist(1.0),
        pm.Weibull.dist(2.0, 3.0),
        pm.TruncatedNormal.dist(1.0, 2.0, lower=0.2),
        pm.Truncated.dist(pm.Gamma.dist(2.0, 1.0), upper=6.0),
        pytest.param(
            pm.Mixture.dist([0.3, 0.7], [pm.LogNormal.dist(0.0), pm.LogNormal.dist(1.0)]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda prior: type(prior.owner.op).__name__,
)
def test_own_priors_survive(prior, tmp_path):
    fit = model(priors={"se_variance": prior, "se_lengthscale": 2.5}).fit()
    fit.save(tmp_path / "fit.nc")
    assert gg.load(tmp_path / "fit.nc").model.fit().params["se_variance"] == pytest.approx(
        fit.params["se_variance"], rel=1e-5
    )


def test_a_prior_that_is_code_is_handed_over_again(tmp_path):
    priors = {"beta": pm.CustomDist.dist(2.0, logp=lambda x, scale: -((x / scale) ** 4))}
    fit = model(priors=priors).fit()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"gg.load\(path, priors="):
        gg.load(tmp_path / "fit.nc")
    assert gg.load(tmp_path / "fit.nc", priors=priors).summary().equals(fit.summary())


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()], ids=repr)
def test_a_failed_save_leaves_the_old_file(path, monkeypatch, failure):
    def fail(_):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(files, "seal", fail)
    with pytest.raises(type(failure)):
        model(family="poisson").fit().save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_loaded_file_can_be_saved_over(path):
    fit = gg.load(path)
    summary = fit.summary()
    fit.save(path)
    assert gg.load(path).summary().equals(summary)


def test_truncated_foreign_and_newer_files_are_told_apart(path):
    other = path.with_name("other.nc")
    for content, message in [
        (path.read_bytes()[:-999], "truncated"),
        (b"", "truncated"),
        (b"a,b\n1,2", "not a netCDF"),
    ]:
        other.write_bytes(content)
        with pytest.raises(gg.FileFormatError, match=message):
            gg.load(other)
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(other, engine="h5netcdf")
    with pytest.raises(gg.FileFormatError, match="not written by ggpfr_pm"):
        gg.load(other)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    files.seal(path)
    with pytest.raises(gg.FileFormatError, match="newer release"):
        gg.load(path)


def test_awkward_labels_survive(tmp_path):
    data = table("ordinal")
    data = data.assign(
        y=pd.cut(data["y"], [-1, 0, 1, 3]),
        site=pd.period_range("2020-01", periods=4, freq="M")[data["site"]],
        id=(
            pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(data["id"] % 4, unit="D")
        ),
    )
    fit = model(
        data.set_axis([f"r{i}" for i in data.index]),
        "ordinal",
        curve=["site", "id"],
        cluster="site",
    ).fit()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gg.load(tmp_path / "fit.nc").predict(data), fit.predict(data))
    assert gg.load(tmp_path / "fit.nc").predict().index.equals(fit.predict().index)
