"""What the benchmarks share: timing, tables and the design's simulated workloads."""

import multiprocessing
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scipy.special import expit

import ggpfr_pm as gg

_FEATURES = 64


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of several times, and the last result."""
    best = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - started)
    return best, result


def on_its_own(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """In a new process, whose peak resident memory includes the table and the imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def with_r(script: str, part: str, tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """What an R script of this folder makes of each table."""
    with tempfile.TemporaryDirectory() as folder:
        for i, table in enumerate(tables):
            table.to_csv(Path(folder, f"{i}.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name(script), part, folder], check=True)
        return [pd.read_csv(Path(folder, f"{i}.csv.out")) for i in range(len(tables))]


def with_error(values: Any, digits: int = 3) -> str:
    """A mean and its standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def show(title: str, rows: list[Mapping[str, Any]]) -> None:
    """Print a Markdown table, ready for the docs."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    for row in rows:
        cells = (row.get(key, "") for key in columns)
        lines.append([f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells])
    print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def run(parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts that the command line names, or all."""
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = "AVX-512" if "avx512f" in info else "AVX2" if "avx2" in info else platform.machine()
    if target := os.environ.get("NUMBA_CPU_NAME"):
        vectors += f", compiled for {target}"
    packages = ", ".join(f"{package} {version(package)}" for package in ("pymc", "numba", "numpy"))
    print(f"{name[1] if name else platform.processor()}, {vectors}, {psutil.cpu_count()} cores")
    print(f"Python {platform.python_version()}, {packages}")
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No part is called {unknown.pop()!r}. Choose from: {', '.join(parts)}.")
    for part in sys.argv[1:] or parts:
        parts[part]()


def workload(
    n_curves: int,
    n_points: int,
    family: str,
    one_grid: bool = False,
    n_inputs: int = 1,
    order: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """0.8 sin³(t/2) plus a GP of variance and lengthscale 1, by random Fourier features.

    The kernel is the squared exponential, or Matérn of this order. Further inputs are x1, x2...
    """
    rng = np.random.default_rng(seed)
    x = rng.uniform(-4, 4, (n_curves, n_points, n_inputs))
    x[..., 0] = np.linspace(-4, 4, n_points) if one_grid else np.sort(x[..., 0], axis=1)
    x[..., 1:] /= 4
    eta = 0.8 * np.sin(x[..., 0] / 2) ** 3
    for own, points in zip(eta, x, strict=True):
        waves = rng.standard_normal((n_inputs, _FEATURES))
        waves /= np.sqrt(rng.chisquare(2 * order, _FEATURES) / (2 * order)) if order else 1
        features = np.cos((points @ waves + rng.uniform(0, 2 * np.pi, _FEATURES)).astype("f4"))
        own += features @ rng.standard_normal(_FEATURES) * np.sqrt(2 / _FEATURES)
    if family == "ordinal":
        y = np.digitize(eta + rng.standard_normal(eta.shape), [-1, 0, 1])
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    columns = {"curve": np.repeat(np.arange(n_curves), n_points), "t": x[..., 0].ravel()}
    columns |= {f"x{i}": x[..., i].ravel() for i in range(1, n_inputs)}
    return pd.DataFrame(columns | {"y": y.ravel()})


def model_of(table: Any, family: str, **arguments: Any) -> gg.GGPFR:
    defaults = {"kernel": gg.kernels.SquaredExponential(), "basis": gg.BSpline(8)}
    return gg.GGPFR(
        table, response="y", time="t", curve="curve", family=family, **defaults | arguments
    )
