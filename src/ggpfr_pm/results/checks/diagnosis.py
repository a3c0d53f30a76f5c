"""Whether the model suits the data."""

import numpy as np
import pandas as pd

from ggpfr_pm.plots import diagnostics
from ggpfr_pm.plots.canvas import Axes
from ggpfr_pm.results.checks import findings, missing_parts, spread
from ggpfr_pm.results.checks.residuals import Residuals
from ggpfr_pm.results.checks.shared_shapes import shared_shapes
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.display import Card, Displayed
from ggpfr_pm.support.errors import check_choice
from ggpfr_pm.support.probability import Seed

USES = "averages", "effects", "predictions"
# Every fault harms the predictions of single curves or responses, unless it is listed here.
_AFFECTS = {
    "mean": USES[1:],
    "covariates": USES,
    "between curves": USES,
    "constant effects": ("effects",),
    "standard errors": ("effects",),
    "average": ("averages", "predictions"),
}
# The model's intervals rest on these, where robust ones do not.
_OF_THE_SPREAD = "clusters", "correlation", "standard errors", "spread by time", "spread by group"
# These tests rest on the spread between blocks. With fewer, to pass one says next to nothing.
_BETWEEN_BLOCKS, _FEWEST_BLOCKS = (
    ("covariates", "between curves", "inputs", "constant effects", "average"),
    8,
)


def _affects(test: str, population: str, intervals: str) -> list[str]:
    uses = set(_AFFECTS.get(test, ["predictions"]))
    if intervals == "model" and test in _OF_THE_SPREAD:
        uses |= {"effects", "averages"} if population == "model" else {"effects"}
    return [use for use in USES if use in uses]


class Diagnosis(Displayed):
    """Tests of whether a model suits its data, from `diagnose`."""

    def __init__(
        self,
        tests: dict[str, findings.Finding],
        affects: dict[str, list[str]],
        residuals: tuple[pd.Series, Floats, Floats],
    ) -> None:
        columns = ["statistic", "p", "ok", "finding", "remedy", "affects"]
        rows = [
            (t.statistic, t.p, t.ok, t.finding, "" if t.ok else t.remedy, ", ".join(affects[name]))
            for name, t in tests.items()
        ]
        self._table = pd.DataFrame(rows, pd.Index(list(tests), name="test"), columns)
        self._residuals = residuals
        self._lines = {name: f"{test.outcome}: {test.finding}" for name, test in tests.items()}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test: its `statistic` and `p`, whether it is `ok`, its `finding` and
        `remedy`, and the uses that its fault `affects`."""
        return self._table.copy()

    def _faults_of(self, use: str) -> list[str]:
        table = self._table
        return list(table.index[~table["ok"] & table["affects"].str.contains(use)])

    def ok_for(self, use: str) -> bool:
        """Whether no fault matters for this use.

        Parameters
        ----------
        use : {"averages", "effects", "predictions"}
            The first are `average`, `contrast` and `average_draws`, with their default
            `population`. The second are `terms`, `coefficients` and `smooths`. The third are
            those of single curves and responses.
        """
        check_choice("use", use, USES)
        return not self._faults_of(use)

    @property
    def ok(self) -> bool:
        """Whether no test found a fault that is both clear and large enough to matter."""
        return bool(self._table["ok"].all())

    @property
    def verdict(self) -> str:
        """What was found, and what to do about it."""
        return " ".join(self._paragraphs())

    def _paragraphs(self) -> list[str]:
        faults = self._table[~self._table["ok"]]
        return [
            f"{test.capitalize()}: {row.finding}. {row.remedy}" for test, row in faults.iterrows()
        ] or [
            "These tests found no fault. They cannot see confounding, or dropout that depends on "
            "responses which were not observed."
        ]

    def plot(self, *, ax: Axes = None) -> Axes:
        """The residuals against normal quantiles and time, and each test's evidence. Three axes."""
        return diagnostics.plot_diagnosis(self._residuals, self._table, ax)

    def _answer(self, use: str) -> str:
        if faults := self._faults_of(use):
            return f"NOT fit to report; see {', '.join(faults)}"
        return "fit to report" + ("" if self.ok else "; the faults below do not affect them")

    def _card(self) -> Card:
        title = f"Diagnosis: {'passed' if self.ok else 'failed'}"
        answers = {use: self._answer(use) for use in USES}
        return Card(title, answers | self._lines, None, self._paragraphs())


def diagnose(self: Inference, random_seed: Seed = 0) -> Diagnosis:
    """Test whether the model suits the data. Say which uses a fault affects, and name its remedy.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc()
    >>> fit = gg.fit("hepato ~ sex", pbc, time="day", curve="id", family="bernoulli")
    >>> fit.diagnose().ok_for("averages")
    True
    """
    return conclude(self, *run_tests(self, np.random.default_rng(random_seed)))


def run_tests(
    result: Inference, rng: np.random.Generator
) -> tuple[dict[str, findings.Finding], Residuals]:
    (problem := result._problem).require_local("diagnose")
    problem.require_unweighted("diagnose", "Diagnose the same model without weights")
    points = Residuals.of(result, rng)
    time, block = problem.rows.time[points.index], problem.rows.block[points.index]
    # The farthest rows of a large table are over-represented, which only the plot allows for.
    kept = rng.random(len(time)) * points.weights.max() < points.weights
    residuals = points.residuals[kept]
    of_noise = {
        "outliers": findings.outliers(problem, points.deviance),
        "dispersion": findings.dispersion(problem, residuals, block[kept]),
    }
    tests = of_noise | {
        "zeros": findings.zeros(result, points.mean, points.sd),
        "mean": findings.mean_over_time(time[kept], residuals, block[kept]),
        "covariates": missing_parts.bent_covariates(result),
        "between curves": missing_parts.effect_between_curves(result),
        "inputs": missing_parts.shared_effect_of_inputs(result),
        "clusters": shared_shapes(result, points.index[kept], residuals),
        "correlation": findings.correlation(result, all(test.ok for test in of_noise.values())),
        "shape": missing_parts.missed_shape(result),
        "standard errors": findings.standard_errors(result),
        "spread by time": spread.spread_by_time(result, points.index[kept], residuals),
        "spread by group": spread.spread_by_group(result, points.index[kept], residuals),
        "constant effects": findings.constant_effects(result),
        "average": findings.average(result, result._population(None, None)),
    }
    return tests, points


def conclude(result: Inference, tests: dict[str, findings.Finding], points: Residuals) -> Diagnosis:
    problem, population = result._problem, result._population(None, None)
    if problem.n_blocks < _FEWEST_BLOCKS:
        too_few = f"it needs {_FEWEST_BLOCKS} independent curves or clusters"
        untested = findings.Finding(np.nan, np.nan, False, too_few, "")
        tests |= {name: untested for name in _BETWEEN_BLOCKS if tests[name].ok}
    affects = {name: _affects(name, population, result._intervals) for name in tests}
    return Diagnosis(tests, affects, (points.time, points.residuals, points.weights))
