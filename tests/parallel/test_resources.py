"""Memory, threads, interruption and read-only installations."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import K, model, table
from threadpoolctl import threadpool_info, threadpool_limits

import ggpfr_pm as gg
from ggpfr_pm.blocks import planning
from ggpfr_pm.estimation import objective
from ggpfr_pm.parallel.threads import serial_blas, thread_count
from ggpfr_pm.support import limits


def test_requests_that_cannot_fit_are_refused_with_a_way_out():
    size = 300_000
    long = pd.DataFrame({"id": 0, "t": np.arange(size), "y": np.arange(size) % 2})
    with pytest.raises(gg.TooLargeError, match="largest block.*smooth kernel"):
        model(long, kernel=K.PoweredExponential()).fit()
    with pytest.raises(gg.TooLargeError, match="PyMC model"):
        model(long).build()
    with pytest.raises(gg.TooLargeError, match="at most 1,000 functions"):
        model(basis=gg.BSpline(200_000))
    fit = model().fit()
    for request in (fit.posterior, fit.predict_draws, fit.loo, fit.model.sample, fit.check):
        with pytest.raises(gg.TooLargeError, match="fewer draws"):
            request(draws=10**10)


def test_the_memory_limit_is_the_users_to_set(monkeypatch):
    own = model()
    monkeypatch.setenv("GGPFR_MEMORY_GIB", "0.000001")
    with pytest.raises(gg.TooLargeError, match="GGPFR_MEMORY_GIB"):
        own.fit()


V1, V2 = "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/\n", "0::/job/step\n"
CGROUPS = {
    "none": ("", {}, 64, 16),
    "v2 container": ("0::/\n", {"memory.max": 2**31, "cpu.max": "150000 100000"}, 2, 2),
    "v2 unlimited": (V2, {"job/step/memory.max": "max", "job/cpu.max": "max 100000"}, 64, 16),
    "v2 nested": (
        V2,
        {
            "job/step/memory.max": 2**33,
            "job/memory.max": 2**32,
            "other/memory.max": 2**20,
            "job/step/cpu.max": "300000 100000",
            "job/cpu.max": "800000 100000",
        },
        4,
        3,
    ),
    "v1 container, which sees its own group at the root": (
        V1,
        {
            "memory/memory.limit_in_bytes": 2**30,
            "cpu/cpu.cfs_quota_us": 20000,
            "cpu/cpu.cfs_period_us": 100000,
        },
        1,
        1,
    ),
    "v1 nested": (
        V1,
        {
            "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
            "memory/job/memory.limit_in_bytes": 2**33,
            "cpu/job/step/cpu.cfs_quota_us": -1,
            "cpu/job/step/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 200000,
            "cpu/job/cpu.cfs_period_us": 50000,
        },
        8,
        4,
    ),
}


@pytest.mark.parametrize("kind", CGROUPS)
def test_the_tightest_cgroup_sets_memory_and_threads(kind, tmp_path, monkeypatch):
    membership, settings, gib, cores = CGROUPS[kind]
    for name, value in (settings | {"membership": membership.strip()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    for cached in ("_machine_memory", "_core_quotas"):
        monkeypatch.setattr(limits, cached, getattr(limits, cached).__wrapped__)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * 2**30))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for variable in ("GGPFR_MEMORY_GIB", "GGPFR_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    assert limits.memory_limit() == gib * 2**30 / 2
    assert thread_count(None) == cores
    assert thread_count(32) == 32


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_threads_change_neither_the_result_nor_a_global_setting(method, monkeypatch):
    monkeypatch.setattr(planning, "_CHUNK_ENTRIES", 2000)
    monkeypatch.setattr(planning, "_LEAST_ENTRIES_TO_SPLIT", 100)
    own = model(table(n_curves=40))
    own.fit()

    def settings():
        return threadpool_info(), np.geterr(), dict(os.environ), np.random.get_state()[1].tolist()

    before = settings()
    one, three = (own.fit(method, random_seed=0, threads=n) for n in (1, 3))
    assert one.log_likelihood == three.log_likelihood
    assert one.summary().equals(three.summary())
    assert settings() == before


def test_a_result_answers_on_one_blas_thread(monkeypatch):
    fit, seen, norm = model().fit(), [], np.linalg.norm

    def watched(*arguments, **keywords):
        seen.extend(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")
        return norm(*arguments, **keywords)

    fit.summary()
    monkeypatch.setattr(np.linalg, "norm", watched)
    fit.coefficients()
    assert set(seen) == {1}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_other_threads_can_limit_blas_during_a_fit_and_after_it():
    def limited():
        with threadpool_limits(3):
            return blas_threads()

    with ThreadPoolExecutor(1) as other:
        with serial_blas:
            assert other.submit(limited).result() == {3}
        model().fit().terms()
        assert other.submit(limited).result() == {3}


def test_overlapping_fits_restore_blas_when_the_first_to_start_ends_first():
    # A thread that has ended has no hold on the limit that it set.
    with ThreadPoolExecutor(1) as passing:
        users_limit = passing.submit(threadpool_limits, 3).result()
    with ThreadPoolExecutor(1) as other:
        with serial_blas:
            other.submit(serial_blas.__enter__).result()
        meanwhile = blas_threads()
        other.submit(serial_blas.__exit__).result()
    with users_limit:
        assert (meanwhile, blas_threads()) == ({1}, {3})


def test_a_search_begun_on_part_of_the_chunks_ends_at_the_same_peak(monkeypatch):
    own = model(table("poisson", 300), "poisson")
    expected = own.fit()
    monkeypatch.setattr(planning, "_CHUNK_ENTRIES", 500)
    monkeypatch.setattr(planning, "_LEAST_ENTRIES_TO_SPLIT", 100)
    assert own.fit().log_likelihood == pytest.approx(expected.log_likelihood, abs=2e-3)


@pytest.fixture
def _interruptible():
    """A process that a script starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable(monkeypatch):
    monkeypatch.setattr(planning, "_CHUNK_ENTRIES", 500)
    monkeypatch.setattr(planning, "_LEAST_ENTRIES_TO_SPLIT", 100)
    own, evaluate, calls = model(table(n_curves=100)), objective.evaluate, []
    expected = own.fit().log_likelihood

    def interrupting(*arguments):
        calls.append(None)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return evaluate(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(objective, "evaluate", interrupting)
        with pytest.raises(KeyboardInterrupt):
            own.fit(threads=2)
    assert len(calls) < 12
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ggpfr")]
    assert own.fit().log_likelihood == expected


FIRST_FIT = """
import sys, ggpfr_pm as gg
data = gg.datasets.simulate_binary(8, 8, random_seed=0)
fit = gg.GGPFR(data, response="y", time="t", curve="curve", family="bernoulli").fit()
fit.summary(), fit.predict()
assert fit.converged and not {"pymc", "pytensor", "arviz", "matplotlib"} & set(sys.modules)
print(gg.__file__)
"""


@pytest.mark.slow
def test_a_later_process_compiles_nothing_and_imports_no_pymc():
    runs = [
        subprocess.run(
            [sys.executable, "-c", FIRST_FIT], capture_output=True, text=True, check=True
        )
        for _ in range(2)
    ]
    assert "compiling" not in runs[1].stderr


NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
CTRL_C_WITHIN_LLVM = """
import signal
# A process that was started in the background ignores Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(frame, *_):
    if frame.f_code.co_name == "_raw_object_cache_notify":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)
sys.setprofile(interrupt)
try:
    call()
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
@pytest.mark.parametrize(
    ("trouble", "said"),
    [(NO_ROOM, "cannot write"), (CTRL_C_WITHIN_LLVM, "stopped")],
    ids=["full", "ctrl-c"],
)
def test_compiling_survives_a_full_disk_and_stops_at_ctrl_c(trouble, said, tmp_path):
    script = [
        "import sys, numpy as np; from ggpfr_pm.compiled.elementary import exp",
        "call = lambda: exp(np.zeros(100_000)).sum()",
        trouble,
        "print(call())",
    ]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", "\n".join(script)]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert said in run.stdout + run.stderr and run.stdout.endswith("100000.0\n")


@pytest.mark.slow
def test_an_installation_with_nowhere_to_cache_still_runs(tmp_path):
    package, blocked = tmp_path / "ggpfr_pm", tmp_path / "file"
    shutil.copytree(Path(gg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the folder's place stops even root, whom permissions would not.
    for path in (blocked, package / "compiled" / "__pycache__"):
        path.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    environment = os.environ | homes | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", FIRST_FIT],
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    assert str(package) in run.stdout
    assert "compiling" in run.stderr
