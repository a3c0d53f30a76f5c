"""The recommended model on real tables: how NUTS mixes, and how near the quick answers come to it.

`python benchmarks/against_nuts.py` takes all tables, and `… bacteria epil` some.
"""

import sys
import warnings
from typing import Any

import numpy as np
from audit import fitted
from audit_tables import TABLES, WIDE, Table, stacked
from common import show

import ggpfr_pm as gg

QUIET: dict[str, Any] = {"random_seed": 0, "progressbar": False}
THROAT = {"pacu30min": 0.5, "pacu90min": 1.5, "postOp4hour": 4, "pod1am": 20}
SORE_THROAT = Table(
    "medicaldata/licorice_gargle",
    "bernoulli",
    "sore",
    *WIDE,
    "treat",
    prepare=lambda wide: (
        stacked("pain", {f"{name}_throatPain": hour for name, hour in THROAT.items()})(wide)
        .dropna(subset="pain")
        .eval("sore = pain > 0")
    ),
)
FROM_AUDIT = ["bacteria", "respiratory", "schizophrenia2", "ohio", "koch", "licorice_gargle"]
FROM_AUDIT += ["cbpp", "epil", "Orthodont", "BtheB", "ChickWeight"]
CHOSEN = [next(t for t in TABLES if t.source.endswith(f"/{name}")) for name in FROM_AUDIT]
CHOSEN.insert(4, SORE_THROAT)


def errors(result: gg.Fit | gg.Posterior, nuts: gg.Posterior) -> str:
    """The worst shift of an effect or a contrast, in sd; and the range of their widths' ratios.

    Without arms, the average stands in.
    """
    table = gg.compare_posteriors(result=result, nuts=nuts).table.loc["result"]
    has_arm = "arm" in result.model.data
    table = table[table.index.str.match("effect|contrast" if has_arm else "average")]
    ratios = table["width_ratio"]
    text = f"{table['shift'].abs().max():.2f}; {ratios.min():.2f} to {ratios.max():.2f}"
    return text + "; warns" * bool(result.warnings)


def row(table: Table, fit: gg.Fit, nuts: gg.Posterior) -> dict[str, Any]:
    summary, diverging = nuts.summary(), nuts.to_idata().sample_stats["diverging"]
    return {
        "table": f"{table.name}, {table.family}",
        "R-hat": f"{summary['r_hat'].max():.3f}",
        "least ESS in 1,000": round(1000 * summary["ess_bulk"].min() / diverging.size),
        "divergent, %": f"{100 * np.mean(diverging.to_numpy()):.2f}",
        "`gg.fit`": errors(fit, nuts),
        "`posterior()`": errors(fit.posterior(**QUIET), nuts),
        "importance": errors(fit.posterior(parameters="importance", **QUIET), nuts),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for table in CHOSEN:
        if any(name in table.name for name in sys.argv[1:] or [""]):
            fit = fitted(table, table.load())
            rows.append(row(table, fit, fit.model.sample(**QUIET)))
            print(rows[-1], flush=True)
    show("Against NUTS", rows)
