"""Follow the diagnosis by program on the audit's tables, and count how often its advice cures.

Arguments choose tables by name, as in `python benchmarks/remedies.py epil Milk`.
"""

import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from audit import fitted
from audit_tables import TABLES, Table
from common import show
from scipy.special import logit

import ggpfr_pm as gg

MOST_STEPS = 3
# The arguments that a remedy spells out, as in family='t' or variance_by=['t', 'arm'].
ARGUMENT = re.compile(
    r"\b(\w+)=('\w+'|\[[^\]]*\]|(?:(?:gg|fit)\.[\w.]*\w(?:\([^)]*\))?(?: \+ )?)+)"
)


TRANSFORMS = {"on the log of": np.log, "on the logit of": logit}


def advice(remedy: str, fit: gg.Fit) -> dict[str, Any]:
    """Its arguments, as a user would paste them; and `y` if it transforms the response."""
    if "..." in remedy:
        return {}
    found = {name: eval(text, {"gg": gg, "fit": fit}) for name, text in ARGUMENT.findall(remedy)}
    for words, transform in TRANSFORMS.items():
        if words in remedy:
            found["y"] = transform(fit.model.data["y"])
    return found


def refitted(table: Table, frame: pd.DataFrame, arguments: dict[str, Any]) -> gg.Fit:
    others = {name: value for name, value in arguments.items() if name != "y"}
    return fitted(table, frame.assign(y=arguments.get("y", frame["y"])), **others)


def follow(place: int) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The table's outcome; and that of the remedy of each test that its first fit fails."""
    warnings.simplefilter("ignore")
    table, frame = TABLES[place], TABLES[place].load()
    fit = fitted(table, frame)
    diagnosis, trials = fit.diagnose(), []
    row = {use: diagnosis.ok_for(use) for use in ("averages", "effects", "predictions")}
    for test, remedy in diagnosis.table.query("not ok")["remedy"].items():
        trial = {"table": table.name, "test": test, "advice": "none"}
        if arguments := advice(remedy, fit):
            cured = refitted(table, frame, arguments).diagnose().table.loc[test, "ok"]
            name = next(iter(arguments))
            shown = f"{table.family} to {arguments[name]}" if name == "family" else name
            trial |= {"advice": shown, "cured": 1.0 * cured}
        trials.append(trial)
    arguments, faults = {}, [len(trials)]
    while len(faults) <= MOST_STEPS:
        steps = (advice(remedy, fit) for remedy in diagnosis.table["remedy"])
        if not (step := next(filter(None, steps), None)):
            break
        fit = refitted(table, frame, arguments := arguments | step)
        faults.append(int((~(diagnosis := fit.diagnose()).table["ok"]).sum()))
    return {"table": table.name, "faults at each step": faults} | row, trials


if __name__ == "__main__":
    os.environ["GGPFR_THREADS"] = "1"
    names = sys.argv[1:] or [""]
    places = [i for i, table in enumerate(TABLES) if any(name in table.name for name in names)]
    with ProcessPoolExecutor() as pool:
        rows, trials = zip(*pool.map(follow, places), strict=True)
    show("The first fit, and the remedies in turn", list(rows))
    tables, tried = pd.DataFrame(rows), pd.DataFrame([x for part in trials for x in part])
    show("Each remedy", tried.to_dict("records"))
    cures = tried.groupby(["test", "advice"])["cured"].agg(named="size", cured="sum")
    show("How often a remedy cures its test", cures.reset_index().to_dict("records"))
    steps = tables["faults at each step"]
    counts = {f"ok for {use}": tables[use].sum() for use in tables.columns[2:]} | {
        "tables": len(tables),
        "clean at the first fit": (steps.str[0] == 0).sum(),
        "clean in the end": (steps.str[-1] == 0).sum(),
        "remedies followed": tried["cured"].count(),
        "remedies that cured": tried["cured"].sum(),
    }
    show("In all", [{"what": what, "figure": figure} for what, figure in counts.items()])
