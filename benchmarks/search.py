"""How often a fit ends below a search that was started at the truth."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import show, timed

import ggpfr_pm as gg
from ggpfr_pm.estimation.objective import Objective
from ggpfr_pm.estimation.search import Search
from ggpfr_pm.estimation.surface import Surface
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import SEARCH

N_DESIGNS = 600
K = gg.kernels
DESIGNS = ("long", "staggered", "bursts", "plain")
FAMILIES = ("bernoulli", "poisson", "negativebinomial", "gamma", "gaussian", "ordinal")
KERNELS = {
    "se": lambda: K.SquaredExponential() + K.Linear(),
    "matern12": K.Matern12,
    "matern32": lambda: K.Constant() + K.Matern32(),
    "matern52": K.Matern52,
}


def times(rng: np.random.Generator, design: str) -> Any:
    """A row for each curve, about one unit apart."""
    shapes = [(3, 300), (8, 150)] if design == "long" else [(40, 30), (20, 60), (80, 10)]
    n_curves, n_points = shapes[rng.integers(len(shapes))]
    steps = np.ones((n_curves, n_points))
    if rng.random() < 0.5:
        steps = rng.exponential(size=steps.shape)
    if design == "staggered":
        steps[:, 0] = rng.uniform(0, n_points * rng.choice([5, 25, 300]), n_curves)
    if design == "bursts":
        steps[:, n_points // 3 :: n_points // 3] = n_points * rng.choice([3, 30])
    return steps.cumsum(axis=1)


def random_case(seed: int) -> tuple[gg.GGPFR, dict[str, Any], dict[str, str]]:
    rng = np.random.default_rng(seed)
    design, family = DESIGNS[seed % len(DESIGNS)], str(rng.choice(FAMILIES))
    t, name = times(rng, design), str(rng.choice(["se", "se", *KERNELS]))
    y = 1 + rng.integers(2 if family == "bernoulli" else 4, size=t.shape)
    arguments = {"response": "y", "time": "time", "curve": "curve", "family": family}
    arguments["kernel"] = KERNELS[name]()
    layout = gg.GGPFR(gg.from_wide({"y": y}, time=t), **arguments)
    known = {
        "beta": rng.choice([0.0, 0.8]),
        f"{name}_variance": rng.choice([0.3, 1.0, 2.5]),
        f"{name}_lengthscale": np.exp(rng.uniform(0, np.log(t.shape[1] / 2))),
        "linear_variance": rng.choice([0.01, 0.3]),
        "constant_variance": rng.choice([0.01, 1.0]),
        "alpha": 3.0,
        "sigma": rng.choice([0.3, 1.5]),
        "thresholds": [0.0, 0.8, 1.6],
    }
    truth = {p.name: known[p.name] for p in layout._problem.parameters}
    model = gg.GGPFR(layout.simulate(truth, random_seed=rng), **arguments)
    return model, truth, {"design": design, "estimate": str(rng.choice(["map", "ml"]))}


def shortfall(seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    model, truth, case = random_case(seed)
    problem, estimate = model._problem, case["estimate"]
    seconds, fit = timed(lambda: model.fit(estimate=estimate, progressbar=False, threads=1))
    space = problem.space(estimate)
    with problem.workload.workers(1) as workers:
        objective = Objective(workers, space, with_prior=estimate == "map")
        surface = Surface.of(objective, problem.structure.scale)
        true = space.point(problem.checked_values(truth, complete=True))
        start = surface.coordinates.inverse @ (true - surface.coordinates.origin)
        best = Search(problem.structure.kernel, 300).maximise(surface, start, is_final=True).value
        reached = objective.log_density(fit._point, objective.totals(fit._point, Method(), SEARCH))[
            0
        ]
    if best - reached > 1:
        print(f"seed {seed}: {best - reached:.1f} short, {case}", flush=True)
    return case | {"short": best - reached, "seconds": seconds}


def search() -> None:
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(shortfall, range(N_DESIGNS)))
    groups = [("all", results), *results.groupby("design"), *results.groupby("estimate")]
    rows = [
        {
            "fits": name,
            "models": len(own),
            "more than 1 below": int((own["short"] > 1).sum()),
            "worst": own["short"].max(),
            "median seconds": own["seconds"].median(),
        }
        for name, own in groups
    ]
    show("The search against one started at the truth", rows)
