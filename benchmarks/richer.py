"""Further families, shared curves and crossed effects: beside glmmTMB, and as the table grows."""

import inspect
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import run, show, timed

import ggpfr_pm as gg

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import CASES, reference_model

RICHER = list(CASES)[-6:]
TERMS: dict[str, Any] = {"response": "y", "time": "t", "curve": "curve", "family": "poisson"}


def with_errors(model: gg.GGPFR, estimate: str = "map") -> gg.Fit:
    fit = model.fit(estimate=estimate, progressbar=False)
    fit.summary()
    return fit


def glmmtmb() -> None:
    """Both times include the standard errors. glmmTMB has the best of three settings."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        models = {name: reference_model(name) for name in RICHER}
        for name, model in models.items():
            model.data.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("glmmtmb.R"), folder], check=True)
        for name, model in models.items():
            peer = pd.read_csv(Path(folder, f"{name}.out")).iloc[0]
            public = inspect.signature(gg.GGPFR).parameters
            data, saved = model.data, model._problem.spec.keywords()
            keywords = {key: value for key, value in saved.items() if key in public}
            ours, fit = timed(lambda d=data, k=keywords: with_errors(gg.GGPFR(d, **k), "ml"), 6)
            row = {"case": name, "ours, s": ours, "glmmTMB, s": peer["seconds"]}
            gap = f"{fit.log_likelihood - peer['log_likelihood']:+.3f}"
            rows.append(row | {"times faster": peer["seconds"] / ours, "log-likelihood": gap})
    show("Beside glmmTMB", rows)


def days(n_curves: int, n_clusters: int, n_levels: int) -> pd.DataFrame:
    """Counts at 24 hours, with a shape for each cluster and an effect for each crossed level."""
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(n_curves), 24)
    t, cluster = np.tile(np.arange(24.0), n_curves), curve % n_clusters
    level = rng.integers(0, n_levels, n_curves)[curve]
    eta = 1 + 0.5 * np.sin(t / 4 + cluster) + rng.normal(0, 0.4, n_levels)[level]
    y = rng.poisson(np.exp(eta + rng.normal(0, 0.3, n_curves)[curve]))
    return pd.DataFrame({"curve": curve, "t": t, "cluster": cluster, "level": level, "y": y})


def growth() -> None:
    kernels, rows = gg.kernels, []
    shared = {"cluster": "cluster", "cluster_kernel": kernels.Matern32()}
    models = {
        "10 clusters with shared curves": ((10, 1), shared, (200, 2000)),
        "100 crossed levels": ((1, 100), {"crossed": "level"}, (1000, 4000)),
        "1,000 crossed levels": ((1, 1000), {"crossed": "level"}, (4000, 16_000)),
    }
    for name, (design, terms, sizes) in models.items():
        terms = TERMS | terms | {"kernel": kernels.Constant(), "basis": gg.BSpline(6)}
        with_errors(gg.GGPFR(days(40, *design), **terms))
        for size in sizes:
            model = gg.GGPFR(days(size, *design), **terms)
            seconds, fit = timed(lambda m=model: with_errors(m))
            rows.append(
                {"model": name, "rows": 24 * size, "s": seconds, "converged": fit.converged}
            )
            print(rows[-1], flush=True)
    show("Growth", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({"glmmtmb": glmmtmb, "growth": growth})
