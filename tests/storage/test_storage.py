import datetime
import decimal
import fractions
import subprocess
import sys
import uuid
from pathlib import Path

import arviz as az
import dateutil.tz
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from support import FAMILIES, K, model, table

import ggpfr_pm as gg
from ggpfr_pm.storage import files

FORMAT_1, FORMAT_2, FORMAT_3 = (Path(__file__).with_name(f"format_{i}") for i in (1, 2, 3))
LATER_FITS = [FORMAT_2 / "fit", FORMAT_2 / "fit-cyclic", FORMAT_2 / "fit-old-readings"]
LATER_FITS += [FORMAT_3 / "fit", FORMAT_3 / "fit-robust"]


def short_name(stem):
    return f"{stem.parent.name}-{stem.name}"


@pytest.fixture
def path(tmp_path):
    model().fit().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.slow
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


@pytest.mark.parametrize("stem", [*LATER_FITS, FORMAT_2 / "posterior"], ids=short_name)
def test_files_of_later_formats_open_whole(stem):
    result, expected = gg.load(f"{stem}.nc"), pd.read_csv(f"{stem}.csv")
    found = result.predict(parameters="fixed") if stem in LATER_FITS else result.predict()
    np.testing.assert_allclose(found[list(expected)], expected, rtol=1e-4, atol=1e-6)
    assert np.isfinite(result.predict()).all(axis=None)


# The third release gave these, for each of `LATER_FITS`.
LOG_PRIORS = [
    [20.125483, 12.992848, 4.129922],
    [-1.637835, -4.989195, -9.940573],
    [-20.209489, -19.570483, -21.796832],
    [-55.928355, -6.06967, -57.799341],
    [-97.341298, -47.15447, -100.446438],
]


@pytest.mark.parametrize("stem", LATER_FITS, ids=short_name)
def test_the_default_priors_still_mean_what_they_did(stem):
    """A new search would not repeat the saved estimates, which lie short of their peak."""
    old = gg.load(f"{stem}.nc")
    points = [old._point + shift * old._space.typical_change for shift in (-0.5, 0, 0.5)]
    found = [old._space.log_prior(point)[0] for point in points]
    np.testing.assert_allclose(found, LOG_PRIORS[LATER_FITS.index(stem)], rtol=0, atol=1e-6)


def test_a_formula_of_format_2_keeps_one_variance_and_the_models_intervals():
    old = gg.load(FORMAT_2 / "fit.nc")
    assert old.model._problem.resolved.recommended
    assert "gp_scaling" not in old.params and "spread between" not in repr(old).partition("Warn")[0]


def test_an_old_fit_whose_prior_bounds_some_elements_keeps_its_standard_errors():
    old = gg.load(FORMAT_1 / "fit-some-bounds.nc")
    found, expected = (own.summary().loc["coef[x]"] for own in (old, old.model.fit()))
    assert found["lower"] < found["estimate"] < found["upper"]
    assert found["sd"] == pytest.approx(expected["sd"], rel=0.1)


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


def test_load_reads_the_new_file_while_the_old_one_is_open_elsewhere(path):
    with xr.open_datatree(path, engine="h5netcdf"):
        fit = model(family="poisson").fit()
        fit.save(path)
        assert gg.load(path).predict().equals(fit.predict())


def test_a_format_1_file_keeps_the_labels_that_it_was_fitted_to(tmp_path):
    """Its curves are floats above 2**53, and its covariates ISO dates as text and sparse."""
    fit, expected = gg.load(FORMAT_1 / "fit-labels.nc"), pd.read_csv(FORMAT_1 / "fit-labels.csv")
    fit.save(tmp_path / "fit.nc")
    rows = fit.model.data
    for found in (fit.predict(), fit.predict(rows), gg.load(tmp_path / "fit.nc").predict()):
        np.testing.assert_allclose(found["latent_mean"], expected["latent_mean"], atol=1e-7)
    with pytest.raises(gg.DataError, match="the model knows"):
        fit.predict(rows.assign(id=rows["id"].astype(int) + 1))


NUMBERS = pd.Series(range(16))
MOMENTS = pd.Series(pd.date_range("2024-03-25", periods=16))
LABELS = {
    "mixed numbers": pd.Series([0.5, *(2**60 + i for i in range(15))], dtype=object),
    "mixed categories": pd.Series([0.5, *range(15)], dtype=object).astype("category"),
    "mixed types": pd.Series(["a", (1, "b"), *range(14)]),
    "unsigned": NUMBERS.astype("uint64") + 2**63,
    "half floats": NUMBERS.astype("float16[pyarrow]"),
    "nullable floats": (NUMBERS / 3).astype("Float32"),
    "sparse": NUMBERS.astype("Sparse[int]"),
    "strings": ("é/" + NUMBERS.astype(str)).astype("string"),
    "bytes": NUMBERS.map(lambda i: bytes([i, 255])).astype(pd.ArrowDtype(pa.binary())),
    "decimals": NUMBERS.map(decimal.Decimal).astype(pd.ArrowDtype(pa.decimal128(5, 2))),
    "uuids": NUMBERS.map(lambda i: uuid.UUID(int=i)),
    "seconds": MOMENTS.astype("datetime64[s]"),
    "offset": MOMENTS.dt.tz_localize(dateutil.tz.tzoffset(None, 19800)),
    "local zone": MOMENTS.dt.tz_localize(dateutil.tz.tzlocal()),
    "times of day": NUMBERS.map(datetime.time),
    "durations": (MOMENTS - MOMENTS[0]).astype("duration[ms][pyarrow]"),
    "periods": MOMENTS.dt.to_period("D"),
    "intervals": pd.Series(pd.interval_range(MOMENTS[0], periods=16)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LABELS)
def test_labels_and_indexes_of_every_type_come_back(kind, tmp_path):
    data = table()
    labels = LABELS[kind].take(data["id"]).reset_index(drop=True)
    data = data.assign(id=labels)
    if kind != "half floats":
        data.index = pd.Index(labels, name="key", tupleize_cols=False)
    fit = model(data).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = gg.load(tmp_path / "fit.nc")
    assert loaded.model.data["id"].tolist() == labels.tolist()
    assert loaded.predict().index.tolist() == data.index.tolist()
    np.testing.assert_array_equal(loaded.predict(data), fit.predict(data))


@pytest.mark.slow
@pytest.mark.parametrize("name", [0, np.int64(7), "", "..", " y ", "row", "a/b", "free", "term"])
def test_any_column_name_comes_back(name, tmp_path):
    for role, column in (("response", "y"), ("time", "t")):
        kernel = K.Matern32([name if role == "time" else "t"])
        fit = model(table().rename(columns={column: name}), **{role: name}, kernel=kernel).fit()
        for result in (fit, fit.posterior(4, "fixed", random_seed=0)):
            result.save(tmp_path / "result.nc")
            assert gg.load(tmp_path / "result.nc").predict().equals(result.predict())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(id=d["id"].map(fractions.Fraction)), "Column 'id'.*Fraction.*astype"),
        (lambda d: d.set_axis([frozenset([i]) for i in d.index]), "index.*reset_index"),
        (lambda d: d.assign(id=d["id"].map("a\0{}".format)), "netCDF has no character"),
    ],
)
def test_what_cannot_come_back_is_not_saved(change, message, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        model(change(table())).fit().save(path)
    assert path.read_bytes() == before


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
        file.attrs["format_version"] = files.FORMAT_VERSION + 1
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


_SAVE_UNDER_A_LIMIT = """
import gc, os, resource
import ggpfr_pm as gg

table = gg.datasets.simulate_binary(30, 5, random_seed=0)
fit = gg.GGPFR(table, response="y", time="t", curve="curve", family="bernoulli").fit()
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for result in (fit, fit.posterior(20, random_seed=0)):
    result.save("fit.nc")
    old = open("fit.nc", "rb").read()
    for size in (0, len(old) // 50, len(old) // 2, len(old) - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
        try:
            result.save("fit.nc")
        except OSError as error:
            print(error)
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        gc.collect()
        assert open("fit.nc", "rb").read() == old and os.listdir() == ["fit.nc"]
"""


@pytest.mark.slow
def test_a_write_that_fails_midway_raises_an_error_that_names_the_file(tmp_path):
    command = [sys.executable, "-c", _SAVE_UNDER_A_LIMIT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(f"File too large: '{tmp_path / 'fit.nc'}'") == 8
