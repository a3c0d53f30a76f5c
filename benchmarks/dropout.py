"""Dropout and events: coverage in simulations, and accuracy and speed on PBC."""

import warnings

import numpy as np
import pandas as pd
from common import run, show, timed
from scipy.special import expit

import ggpfr_pm as gg
from ggpfr_pm.data import events
from ggpfr_pm.results.event.survival import kaplan_meier

SIMULATIONS = 200
ROLES = {"time": "t", "curve": "id"}


def paths(rng: np.random.Generator, n_curves: int, time: np.ndarray) -> np.ndarray:
    """A level and a slow drift."""
    gap = np.sqrt(3) * np.abs(time[:, None] - time) / 4
    return rng.multivariate_normal(0 * time, 0.5 + 0.5 * (1 + gap) * np.exp(-gap), n_curves)


def trial(rng: np.random.Generator, family: str, n_curves: int) -> pd.DataFrame:
    """Those with a high response leave more often, and then have the placebo's mean."""
    time, arm = np.arange(5.0), np.arange(n_curves) % 2
    own, effect = paths(rng, n_curves, time), -0.25 * np.outer(arm, time)

    def draw(eta: np.ndarray) -> np.ndarray:
        if family == "bernoulli":
            return rng.binomial(1, expit(1.5 * eta))
        return rng.poisson(np.exp(1 + 0.7 * eta))

    y = draw(own + effect)
    leaves = rng.random(y.shape) < np.where(y > (0 if family == "bernoulli" else 3), 0.16, 0.08)
    has_left = np.cumsum(leaves, axis=1) - leaves > 0
    columns = {"y": np.where(has_left, np.nan, y), "after": np.where(has_left, draw(own), y)}
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    return table.assign(id=table.index // 5, t=table.index % 5, arm=arm.repeat(5))


def jump() -> None:
    rows = []
    for family in ("bernoulli", "poisson"):
        rng, found = np.random.default_rng(0), []
        truth = (
            trial(rng, family, 1_000_000).query("t == 4").groupby("arm")["after"].mean().diff()[1]
        )
        for _ in range(SIMULATIONS):
            fit = gg.fit("y ~ varying(arm)", trial(rng, family, 160), **ROLES, family=family)
            found.append(fit.contrast("arm", times=[4], dropout=gg.Dropout("arm", reference=0)))
        rows.append({"family": family} | judged(pd.concat(found), truth))
    show(f"Jump to reference, in {SIMULATIONS} trials of 160 curves", rows)


def judged(found: pd.DataFrame, truth: float) -> dict[str, float]:
    return {
        "truth": truth,
        "mean": found["mean"].mean(),
        "sd of the estimates": found["mean"].std(),
        "mean standard error": found["sd"].mean(),
        "coverage": 100 * ((found["lower"] <= truth) & (truth <= found["upper"])).mean(),
    }


def cohort(rng: np.random.Generator, n_curves: int) -> pd.DataFrame:
    """The mean is 0.2 t, and the log hazard is -2.8 + eta. Times are cut into fortieths."""
    time = np.arange(241) / 40
    eta = 0.2 * time + paths(rng, n_curves, time)
    total = np.cumsum(np.exp(-2.8 + (eta[:, 1:] + eta[:, :-1]) / 2), axis=1) / 40
    death = [np.interp(rng.exponential(), np.append(0, x), time) for x in total]
    table = pd.DataFrame({"y": rng.normal(eta[:, ::40], 0.7).ravel(), "end": np.repeat(death, 7)})
    table = table.assign(id=table.index // 7, t=table.index % 7, died=table["end"] < 6)
    return table[table["t"] <= table["end"]]


def event() -> None:
    rng, found = np.random.default_rng(0), {"association": [], "joint": [], "alone": []}
    for _ in range(SIMULATIONS):
        table, formulas = cohort(rng, 150), ["y ~ 1", "event(end, died) ~ 1"]
        joint = gg.fit(formulas, table, **ROLES, family=["gaussian", "hazard"])
        found["association"].append(joint.associations())
        found["joint"].append(joint["y"].average(times=[5]))
        found["alone"].append(gg.fit("y ~ 1", table, **ROLES, family="gaussian").average(times=[5]))
    names = "association", "mean at time 5, joint", "mean at time 5, alone"
    rows = [
        {"of": x} | judged(pd.concat(y), 1.0) for x, y in zip(names, found.values(), strict=True)
    ]
    show(f"A hazard that follows eta, in {SIMULATIONS} cohorts of 150 curves", rows)


def brier(risk: pd.Series, table: pd.DataFrame, horizon: float) -> float:
    """Weighted for censoring, by these subjects' own curve of Kaplan and Meier."""
    fates = table.groupby("id").first().loc[risk.index]
    curve = kaplan_meier(pd.DataFrame({"end": fates["end"], "status": ~fates["died"], "weight": 1}))
    place = np.searchsorted(curve["end"], np.minimum(fates["end"], horizon))
    died = fates["died"] & (fates["end"] <= horizon)
    weights = (died | (fates["end"] > horizon)) / np.append(1.0, curve["survival"])[place]
    return float(np.mean(weights * (died - risk) ** 2))


def pbc() -> None:
    table, rows = gg.datasets.load_pbc(0), []
    table = table.assign(t=table["day"] / 365.25, end=table["futime"] / 365.25)
    table = table.assign(log_bili=np.log(table["bili"]), died=table["status"] == "dead")
    every = {"log_bili": "gaussian", "albumin": "gaussian", "ascites": "bernoulli"}
    for markers in (["log_bili"], list(every)):
        formulas = [*(f"{name} ~ 1" for name in markers), "event(end, died) ~ 1"]
        families = [*map(every.get, markers), "hazard"]

        def fit(data: pd.DataFrame, given: tuple = (formulas, families)) -> gg.Fit:
            return gg.fit(given[0], data, **ROLES, family=given[1])

        seconds, (joint, _) = timed(lambda fit=fit: (found := fit(table), repr(found)), 2)
        events.STEPS *= 2
        finer = fit(table)
        events.STEPS //= 2
        ours, theirs = (pd.concat([x.associations(), x.terms().iloc[:-1]]) for x in (joint, finer))
        test = table.query("id % 3 == 0 and end > 2")
        risk = fit(table.query("id % 3 > 0")).risk(test, start=2, horizon=5)["mean"]
        shown = (f"{x.mean:.2f} ± {x.sd:.2f}" for x in joint.associations().itertuples())
        rows.append(
            {
                "markers": len(markers),
                "method": joint.method,
                "seconds to fit": joint.seconds,
                "with the print": seconds,
                "associations": ", ".join(shown),
                "half the step, in sd": ((ours["mean"] - theirs["mean"]) / ours["sd"]).abs().max(),
                "Brier, 2 to 5 years": brier(risk, test, 5),
            }
        )
    show("PBC and death", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({"jump": jump, "event": event, "pbc": pbc})
