"""The importance posterior against NUTS on real tables: its time, and its error."""

import functools
import warnings
from typing import Any

import numpy as np
from common import geometric_mean, run, show, timed
from real_models import MODELS, pbc_model
from scale import rough_curves

import ggpfr_pm as gg

QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False}
DRAWS, TUNE = 1000, 400


def points_of(posterior: gg.Posterior) -> Any:
    """The draws on the unconstrained scale."""
    predictor, space = posterior._predictor, posterior._space
    return np.array([space.point(predictor.values(i)) for i in range(predictor.n_components)])


def time_to_400(model: gg.GGPFR, **arguments: Any) -> tuple[float, gg.Posterior]:
    """Setting up and tuning with warm caches, plus the draws that give every parameter a bulk ESS
    of 400."""
    model.sample(10, tune=10, **QUIET, **arguments)
    short, nuts = (model.sample(n, tune=TUNE, **QUIET, **arguments) for n in (10, DRAWS))
    share = 400 / nuts.summary()["ess_bulk"].min()
    return short.seconds + share * max(nuts.seconds - short.seconds, 0.0), nuts


def in_arviz(model: gg.GGPFR) -> gg.Posterior:
    """A fit and its draws, with the time that their container takes."""
    posterior = model.fit(**QUIET).posterior(DRAWS, "importance", 0)
    posterior.to_idata()
    return posterior


def against_nuts() -> None:
    rows = []
    for name, make in MODELS.items():
        model = make()
        theirs, nuts = time_to_400(model)
        ours, found = timed(functools.partial(in_arviz, model), 3)
        own, reference = points_of(found), points_of(nuts)
        shift = np.abs(own.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
        ratio = own.std(axis=0) / reference.std(axis=0)
        row = {"table": name, "ours, s": ours, "NUTS, s": theirs, "times faster": theirs / ours}
        row |= {"worst mean, sd": f"{shift.max():.2f}", "warnings": len(found._faults)}
        rows.append(row | {"sd ratios": f"{ratio.min():.2f} to {ratio.max():.2f}"})
        print(rows[-1], flush=True)
    mean = geometric_mean(row["times faster"] for row in rows[:-1])
    show(
        "Against NUTS", [*rows, {"table": "geometric mean of the first six", "times faster": mean}]
    )


def marginal() -> None:
    terms = {"response": "y", "time": "t", "curve": "curve", "family": "poisson"}
    long = gg.GGPFR(
        rough_curves(4, 1000), kernel=gg.kernels.Matern12(), basis=gg.BSpline(4), **terms
    )
    rows = []
    for name, model in {"PBC": pbc_model(), "4 × 1,000 counts, simulated": long}.items():
        row: dict[str, Any] = {"table": name}
        model.sample(10, tune=10, chains=2, **QUIET)
        for label, how in {"full": None, "marginal EP": "ep"}.items():
            nuts = model.sample(DRAWS, marginal=how, chains=2, **QUIET)
            row[label] = nuts.summary()["ess_bulk"].min() / nuts.seconds
        rows.append(row)
    show("NUTS: the least bulk ESS a second", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({"against_nuts": against_nuts, "marginal": marginal})
