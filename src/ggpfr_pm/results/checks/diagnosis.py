"""Whether the model suits the data."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from ggpfr_pm.plots import diagnostics
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.checks import findings
from ggpfr_pm.results.checks.residuals import Residuals
from ggpfr_pm.results.result import Result
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card, Displayed


class Diagnosis(Displayed):
    """Tests of whether a model suits its data, from `diagnose`."""

    def __init__(
        self, found: dict[str, findings.Finding], residuals: tuple[pd.Series, Floats, Floats]
    ) -> None:
        table = pd.DataFrame(map(asdict, found.values()), pd.Index(list(found), name="test"))
        is_sandwich = table.index == "standard errors"
        table.insert(
            2, "ok", ~(table.pop("is_large") & ((table["p"] < findings.LEVEL) | is_sandwich))
        )
        self._table, self._residuals = (
            table.assign(remedy=table["remedy"].mask(table["ok"], "")),
            residuals,
        )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test: its `statistic` and `p`, whether it is `ok`, `finding`, `remedy`."""
        return self._table.copy()

    @property
    def ok(self) -> bool:
        """Whether no test found a fault that is both clear and large enough to matter."""
        return bool(self._table["ok"].all())

    @property
    def verdict(self) -> str:
        """What was found, and what to do about it."""
        faults = self._table[~self._table["ok"]]
        found = [
            f"{test.capitalize()}: {own.finding}. {own.remedy}" for test, own in faults.iterrows()
        ]
        return " ".join(found) or (
            "These tests found no fault. They cannot see confounding, or dropout that depends on "
            "responses which were not observed."
        )

    def plot(self, *, ax: Axes = None) -> Axes:
        """The residuals against normal quantiles and time, and each test's evidence. Three axes."""
        return diagnostics.plot_diagnosis(self._residuals, self._table, ax)

    def _card(self) -> Card:
        facts = {
            str(test): f"{'ok' if own.ok else 'FAILED'}: {own.finding}"
            for test, own in self._table.iterrows()
        }
        return Card(f"Diagnosis: {'passed' if self.ok else 'failed'}", facts, None, [self.verdict])


def run_diagnosis(result: Result, rng: np.random.Generator) -> Diagnosis:
    problem, found = result._problem, Residuals.of(result, rng)
    time, block = problem.rows.time[found.index], problem.rows.block[found.index]
    # The farthest rows of a large table are over-represented, which only the plot allows for.
    kept = rng.random(len(time)) * found.weights.max() < found.weights
    residuals = found.residuals[kept]
    tests = {
        "outliers": findings.outliers(problem, found.deviance),
        "dispersion": findings.dispersion(problem, residuals, block[kept]),
        "zeros": findings.zeros(result, found.mean, found.sd),
        "mean": findings.mean_over_time(time[kept], residuals, block[kept]),
        "covariates": findings.bent_covariates(problem, found.index[kept], residuals),
        "clusters": findings.shared_curves(problem, found.index[kept], residuals),
        "correlation": findings.correlation(result),
        "standard errors": findings.standard_errors(result),
    }
    return Diagnosis(tests, (found.time, found.residuals, found.weights))
