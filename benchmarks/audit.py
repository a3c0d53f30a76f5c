"""Hold the defaults against answers that need no model, on real tables of every family.

`python benchmarks/audit.py` takes all tables, and `python benchmarks/audit.py epil Milk` some.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from audit_tables import TABLES, Table
from common import show

import ggpfr_pm as gg

N_LABELS, HELD_OUT_SHARE = 10, 0.2
# A table agrees with its data within these limits. The average is within so many of the observed
# mean's standard errors. Smoothing may rightly narrow a standard error, hence the room below 1.
MOST_GAP, SD_RATIOS = 3.0, (0.6, 1.5)
# Under a true rate of 5%, more of the ten labels are significant in one table of a hundred.
MOST_SIGNIFICANT = 2
# A 95% interval fails if it covers less than this by two standard errors.
LEAST_COVERAGE = 0.9
# A standard error from fewer curves, or fewer events, is too noisy to judge another by.
FEWEST_CURVES, FEWEST_EVENTS = 6, 5


def fitted(table: Table, frame: pd.DataFrame, **changes: Any) -> gg.Fit:
    response = "p(y, n)" if "n" in frame else "y"
    terms = ["varying(arm)" if "arm" in frame else "1", *(["(1 | site)"] * ("site" in frame))]
    formula = f"{response} ~ {' + '.join(terms)}"
    arguments = {"time": "t", "curve": "id", "family": table.family, "progressbar": False}
    return gg.fit(formula, frame, **arguments | changes)


def as_number(table: Table, frame: pd.DataFrame) -> pd.Series:
    """What `average` estimates. For an ordinal response, being in the lowest category."""
    if table.family == "ordinal":
        return 1.0 * (frame["y"] == frame["y"].min())
    return frame["y"] / frame.get("n", 1)


def observed_means(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """By time and arm, at the visits that no curve missed: the mean and its standard error."""
    is_complete = frame.groupby("t")["id"].transform("nunique") == frame["id"].nunique()
    rows = frame.assign(y=as_number(table, frame), arm=frame.get("arm", ""))[is_complete]
    rows = rows.assign(unit=rows.get("site", rows["id"]))
    cells = []
    for (t, arm), cell in rows.groupby(["t", "arm"], observed=True):
        mean = cell["y"].mean()
        sums = (cell["y"] - mean).groupby(cell["unit"]).sum()
        se = np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)) / len(cell)
        rarer = min((cell["y"] != cell["y"].min()).sum(), (cell["y"] != cell["y"].max()).sum())
        is_sound = len(sums) >= FEWEST_CURVES and rarer >= FEWEST_EVENTS
        cells.append((t, arm, mean, se if is_sound else np.nan))
    return pd.DataFrame(cells, columns=["time", "arm", "observed", "se"])


def against_means(table: Table, frame: pd.DataFrame, fit: gg.Fit) -> dict[str, float]:
    """The average's largest gap; and sd over Welch's, at the first and last complete visits."""
    seen, has_arm = observed_means(table, frame), "arm" in frame
    times = np.unique(seen["time"]) if len(seen) else None

    def lowest_category(result: pd.DataFrame) -> pd.DataFrame:
        return result[result["category"] == frame["y"].min()] if "category" in result else result

    average = lowest_category(fit.average("arm" if has_arm else None, times=times))
    if times is None:
        return {}
    both = seen.merge(average.assign(arm=average.get("arm", "")), on=["time", "arm"])
    ends = both[both["time"].isin(times[[0, -1]])]
    ratios = ends["sd"] / ends["se"]
    if has_arm and "site" not in frame:
        pair = list(frame["arm"].cat.categories[:2])
        squares = ends[ends["arm"].isin(pair)].assign(square=lambda cell: cell["se"] ** 2)
        welch = squares.groupby("time")["square"].sum(min_count=2) ** 0.5
        ratios = (
            lowest_category(fit.contrast("arm", pair, times=welch.index))["sd"].to_numpy() / welch
        )
    gaps = (both["mean"] - both["observed"]).abs() / both["se"]
    return {"gap": gaps.max(), "least sd ratio": ratios.min(), "most sd ratio": ratios.max()}


def significant_labels(table: Table, frame: pd.DataFrame) -> int:
    """Of so many labels that were dealt out at random, to the curves or to their clusters."""
    unit = pd.factorize(frame.get("site", frame["id"]))[0]
    count = 0
    for seed in range(N_LABELS):
        label = np.random.default_rng(seed).permutation(unit.max() + 1)[unit] % 2
        count += fitted(table, frame.assign(arm=label)).terms().loc["arm", "p_zero"] < 0.05
    return count


def held_out_coverage(table: Table, frame: pd.DataFrame) -> tuple[float, float]:
    """Of the 95% interval of one response, for curves that the fit has not seen; and its error."""
    curves = np.random.default_rng(0).permutation(frame["id"].unique())
    is_held = frame["id"].isin(curves[: max(2, round(HELD_OUT_SHARE * len(curves)))])
    held = frame[is_held]
    bands = fitted(table, frame[~is_held]).predict(held)
    covered = held["y"].between(bands["response_lower"], bands["response_upper"])
    return covered.mean(), covered.groupby(held["id"]).mean().sem()


def audit(place: int) -> dict[str, Any]:
    table = TABLES[place]
    frame = table.load()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.perf_counter()
        fit = fitted(table, frame)
        repr(fit)
        figures = against_means(table, frame, fit)
        seconds = time.perf_counter() - started
    said = sorted({" ".join(str(warning.message).split()[:5]) for warning in caught})
    with warnings.catch_warnings(action="ignore"):
        tests = fit.diagnose().table
        significant = significant_labels(table, frame)
        coverage, error = held_out_coverage(table, frame)
    faults = {
        "mean": figures.get("gap", 0) > MOST_GAP,
        "narrow": figures.get("least sd ratio", 1) < SD_RATIOS[0],
        "wide": figures.get("most sd ratio", 1) > SD_RATIOS[1],
        "labels": significant > MOST_SIGNIFICANT,
        "coverage": coverage + 2 * error < LEAST_COVERAGE,
    }
    row = {"table": table.name, "family": table.family, "rows": len(frame), "seconds": seconds}
    row |= {key: figures.get(key, np.nan) for key in ("gap", "least sd ratio", "most sd ratio")}
    return row | {
        "significant labels": int(significant),
        "coverage": coverage,
        "disagrees": ", ".join(name for name, is_fault in faults.items() if is_fault),
        "warnings": "…; ".join(said) + "…" * bool(said),
        "diagnose fails": ", ".join(tests.index[~tests["ok"]]),
    }


def summarise(results: pd.DataFrame) -> None:
    agrees, warns = results["disagrees"] == "", results["warnings"] != ""
    is_diagnosed = results["diagnose fails"] != ""
    counts = {
        "tables": len(results),
        "agree with their data": agrees.sum(),
        "disagree, and warn": (~agrees & warns).sum(),
        "disagree, and only diagnose says so": (~agrees & ~warns & is_diagnosed).sum(),
        "disagree in silence": (~agrees & ~warns & ~is_diagnosed).sum(),
        "random labels that are significant, %": 100
        * results["significant labels"].mean()
        / N_LABELS,
        "held-out responses covered, %": 100 * results["coverage"].mean(),
        "median seconds": results["seconds"].median(),
    }
    show("In all", [{"what": what, "figure": figure} for what, figure in counts.items()])
    worst = []
    for column in results.columns[3:9]:
        ranked = results.sort_values(column, ascending=column in ("least sd ratio", "coverage"))
        cases = (f"{row['table']} ({row[column]:.2f})" for _, row in ranked.head(3).iterrows())
        worst.append({"by": column, "worst tables": "; ".join(cases)})
    show("The worst cases", worst)


def warm_up() -> None:
    """So that no table's time includes loading the solvers."""
    with warnings.catch_warnings(action="ignore"):
        repr(fitted(TABLES[0], TABLES[0].load()))


if __name__ == "__main__":
    os.environ["GGPFR_THREADS"] = "1"
    names = sys.argv[1:] or [""]
    places = [i for i, table in enumerate(TABLES) if any(name in table.name for name in names)]
    with ProcessPoolExecutor(initializer=warm_up) as pool:
        rows = list(pool.map(audit, places))
    show("The audit", rows)
    summarise(pd.DataFrame(rows))
