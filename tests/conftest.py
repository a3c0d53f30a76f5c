import os
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import ggpfr_pm as gg
from ggpfr_pm.support import progress

matplotlib.use("Agg")
# The tests already run in several processes.
os.environ.setdefault("GGPFR_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A docstring's example cannot carry a mark, and this one runs NUTS."""
    for item in items:
        if item.name == "ggpfr_pm.model.GGPFR.sample":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def pbc_model():
    inputs = ["day", "bili", "albumin", "protime"]
    arguments = {"response": "hepato", "time": "day", "curve": "id", "family": "bernoulli"}
    return gg.GGPFR(gg.datasets.load_pbc(), **arguments, inputs=inputs, basis=gg.BSpline(4))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def terminal(monkeypatch, capsys):
    """A terminal on which every bar appears at once. Calling it reads what is new there."""
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_PROGRESS", 0.0)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True)
    return lambda: capsys.readouterr().err
