"""Simulated curves whose hazard follows them, and trials whose dropouts jump to the reference."""

import numpy as np
import pandas as pd
from joint_support import model_of
from scipy.special import expit

import ggpfr_pm as gg

LINES = {"kernel": gg.kernels.Constant(), "basis": gg.BSpline(2, degree=1)}
FORMULAS, FAMILIES = ["y ~ 1", "event(end, died) ~ arm"], ["gaussian", "hazard"]


def mortal(n_curves=40, seed=0, slope_sd=0.0):
    """eta = level + (0.2 + slope) t, and the log hazard is -2.5 + eta + 0.5 (arm == "old")."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=n_curves), 0.2 + slope_sd * rng.normal(size=n_curves)
    is_old = np.arange(n_curves) % 2 == 0
    waited = 1 + slope * rng.exponential(size=n_curves) / np.exp(-2.5 + level + 0.5 * is_old)
    death = np.where(waited > 0, np.log(waited.clip(1e-9)) / slope, np.inf)
    i, t = np.repeat(np.arange(n_curves), 5), np.tile(np.arange(5.0), n_curves)
    eta = level[i] + slope[i] * t
    table = pd.DataFrame({"id": i, "t": t, "arm": np.where(is_old[i], "old", "new")})
    table["y"], table["count"] = rng.normal(eta, 0.7), rng.poisson(np.exp(0.5 * eta))
    table["end"], table["died"] = np.minimum(death, 5.0)[i], (death < 5)[i].astype(int)
    return table[table["t"] <= table["end"]].reset_index(drop=True)


def event_model(table=None, formulas=FORMULAS, family=FAMILIES, **arguments):
    return model_of(formulas, mortal() if table is None else table, family, **arguments)


def trial(family, n_curves=120, seed=0):
    """Those who left the drug have the placebo's mean in the column `after`."""
    rng = np.random.default_rng(seed)
    i, t = np.repeat(np.arange(n_curves), 4), np.tile(np.arange(4.0), n_curves)
    last, own = rng.choice(4, n_curves, p=[0.15, 0.15, 0.15, 0.55]), rng.normal(size=n_curves)
    eta = 0.8 * own[i] - 0.4 * t * (i % 2) * (t <= last[i])
    after = {
        "gaussian": lambda: rng.normal(eta, 0.5),
        "poisson": lambda: rng.poisson(np.exp(1 + eta)),
        "bernoulli": lambda: rng.binomial(1, expit(2 * eta)),
        "ordinal": lambda: np.digitize(rng.normal(2 * eta), [-1.5, 0.5]),
        "hurdle_gamma": lambda: (rng.random(len(t)) < 0.7) * rng.gamma(4, np.exp(eta)),
    }[family]()
    table = pd.DataFrame({"id": i, "t": t, "arm": np.where(i % 2, "drug", "placebo")})
    return table.assign(after=after, y=np.where(t <= last[i], after, np.nan))
