import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import model, table

import ggpfr_pm as gg
from ggpfr_pm.blocks import planning
from ggpfr_pm.parallel.dask_workers import DaskWorkers
from ggpfr_pm.parallel.parcels import task_maker
from ggpfr_pm.terms.registry import TERMS as KINDS_OF_TERM

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dask")]
TERMS = {"linear": ["arm", "x"], "cluster": "site"}
DATA = table("poisson", 60).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as running:
        yield running


@pytest.fixture(scope="module")
def local():
    return model(DATA, "poisson", **TERMS).fit()


@pytest.fixture(scope="module")
def spread(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(DATA, npartitions=3).to_parquet(folder)
    return model(dd.read_parquet(folder), "poisson", **TERMS)


def assert_same(found, expected):
    assert found.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_a_cluster_gives_the_single_machine_estimate(client, method, monkeypatch):
    monkeypatch.setattr(planning, "_LEAST_ENTRIES_TO_SPLIT", 100)
    own = model(DATA, "poisson", linear=["x"])
    assert_same(own.fit(method, random_seed=0, client=client), own.fit(method, random_seed=0))


def test_a_cluster_starts_a_large_table_on_the_sample_of_threads(client, monkeypatch):
    own = model(table("poisson", 400), "poisson", linear=["x"])
    expected = own.fit()
    monkeypatch.setattr(planning, "_LEAST_ENTRIES_TO_SPLIT", 100)
    monkeypatch.setattr(planning, "_CHUNK_ENTRIES", 2000)
    monkeypatch.setattr("ggpfr_pm.parallel.workers._SAMPLE_STRIDE", 2)
    samples = []
    for given in (client, None):
        with own._problem.workload.workers(client=given) as workers:
            samples.append(workers.sample().run(lambda warm: warm.chunk.block_id.tolist()))
    assert samples[0] == samples[1]
    assert 0 < sum(map(len, samples[0])) < 400
    found = own.fit(client=client)
    assert_same(found, expected)
    np.testing.assert_allclose(found.summary()["estimate"], own.fit().summary()["estimate"], 1e-9)


def test_curves_may_straddle_the_partitions_of_a_dask_table(client, spread, local):
    fit = spread.fit(client=client)
    assert_same(fit, local)
    found = fit.predict()
    assert isinstance(found, dd.DataFrame)
    assert dict(found.dtypes) == dict(found.compute().dtypes)
    found = DATA[["id", "t"]].merge(found.compute(), on=["id", "t"], how="left")
    np.testing.assert_allclose(found["mean"], local.predict()["mean"], rtol=1e-3)
    new = DATA[:20].assign(id=lambda d: d["id"] + 100 * (d.index % 2))
    for given in (new, dd.from_pandas(new, npartitions=2)):
        found = fit.predict(given).compute().sort_index()
        np.testing.assert_allclose(found["mean"], local.predict(new)["mean"], rtol=1e-3)


def test_a_bad_partition_gives_the_usual_error(client):
    bad = dd.from_pandas(DATA.assign(y=DATA["y"].mask(DATA.index == 200, -1)), npartitions=3)
    with pytest.raises(gg.DataError, match="row 200, value -1"):
        model(bad, "poisson")


def test_what_cannot_run_distributed_says_so(client, spread, tmp_path):
    fit = spread.fit(client=client)
    calls = [
        spread.build,
        spread.sample,
        spread.simulate,
        fit.check,
        fit.loo,
        fit.to_idata,
        fit.plot_curves,
    ]
    for call in [
        *calls,
        lambda: fit.save(tmp_path / "fit.nc"),
        lambda: fit.predict(new_curves="mixture"),
    ]:
        with pytest.raises(NotImplementedError, match="cannot run on a Dask DataFrame"):
            call()


@pytest.mark.parametrize("is_spread", [False, True])
def test_a_killed_worker_changes_nothing(client, spread, local, monkeypatch, is_spread):
    run, passes = DaskWorkers.run, []
    client.wait_for_workers(2)

    def killing(self, *arguments):
        passes.append(None)
        if len(passes) == 4:
            holder = client.who_has(self._partitions)[self._partitions[0].key][0]
            os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        return run(self, *arguments)

    monkeypatch.setattr(DaskWorkers, "run", killing)
    fit = (spread if is_spread else local.model).fit(client=client)
    assert len(passes) > 4
    assert_same(fit, local)


def test_the_recommended_model_runs_on_a_dask_table(client):
    terms = {"time": "t", "curve": "id", "family": "poisson"}
    formula, spread = "y ~ varying(arm) + scale(x)", dd.from_pandas(DATA, npartitions=3)
    found, expected = (
        gg.fit(formula, spread, **terms, client=client),
        gg.fit(formula, DATA, **terms),
    )
    assert found.method == expected.method
    for own in (
        lambda fit: fit.terms().iloc[:, 1:6],
        lambda fit: fit.contrast("arm", data=DATA).iloc[:, 1:],
    ):
        np.testing.assert_allclose(own(found), own(expected), atol=0.01)


def test_arrays_reach_a_worker_aligned_and_writable(client):
    def are_sound(arrays):
        return all(x.flags.aligned and x.flags.writeable for x in arrays)

    arrays = [np.arange(size, dtype=float) for size in (5, 5000)]
    arrays[0].flags.writeable = False
    for padding in range(8):
        task = task_maker(lambda _, given: are_sound(given), "x" * padding, arrays)
        assert task().compute()


def test_every_kind_of_term_runs_on_a_dask_table(client):
    rng, curve, time = np.random.default_rng(0), *np.divmod(np.arange(320), 8)
    columns = dict(zip("uvwxz", rng.normal(size=(5, 320)), strict=True))
    data = pd.DataFrame(columns | {"id": curve, "t": time, "arm": curve % 2, "site": curve // 4})
    data["rater"] = rng.integers(6, size=320)
    own = rng.normal(size=40)[curve] * np.cos(time / 2) + rng.normal(size=10)[data["site"]]
    data["y"] = np.sin(data["x"]) + data["w"] + own + rng.normal(size=320)
    spread, kinds = dd.from_pandas(data.sample(frac=1, random_state=0), npartitions=2), set()
    for formula, more in [
        ("y ~ varying(arm) + u + s(x) + (1 | rater)", {}),
        ("y ~ s(x, z) + (1 | site)", {"variance_by": "arm"}),
        ("y ~ lagged(w, 2) + ff(v)", {}),
        ("y ~ gp(x, w)", {}),
        ("y ~ w", {"kernel": gg.kernels.PrincipalComponents(1), "basis": gg.PSpline(period=8)}),
    ]:
        terms = {"time": "t", "curve": "id", "family": "gaussian"} | more
        expected = gg.fit(formula, data, **terms)
        kinds |= {type(term) for term in expected._problem.structure.terms}
        # Input curves are read from a pandas table only, and then travel to the workers.
        found = gg.fit(formula, data if "lagged" in formula else spread, **terms, client=client)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)
        effects = (fit.terms()[["mean", "sd"]] for fit in (found, expected))
        np.testing.assert_allclose(*effects, atol=0.01)
        predicted = dask.compute(found.predict())[0].sort_index()
        np.testing.assert_allclose(predicted["mean"], expected.predict()["mean"], atol=0.02)
    assert kinds == set(KINDS_OF_TERM)
