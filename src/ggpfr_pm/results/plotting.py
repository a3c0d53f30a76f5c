"""The plot methods of a result. Each computes its tables and hands them to `plots`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.plots import covariance, diagnostics, mean
from ggpfr_pm.plots import curves as curve_plots
from ggpfr_pm.plots.canvas import Axes, plain_text
from ggpfr_pm.plots.mean import TimeAxis
from ggpfr_pm.results.checks.residuals import Residuals, calibration_table
from ggpfr_pm.results.effects.kernel_tables import correlation_tables, relevance_table
from ggpfr_pm.results.predictions.curve_panels import curve_panels
from ggpfr_pm.results.result import Model, Result
from ggpfr_pm.support.errors import check_choice, check_count
from ggpfr_pm.support.probability import Seed


class PlottedResult(Result[Model]):
    @property
    def _response_name(self) -> str:
        """What the mean of one trial is called."""
        spec, labels = self._problem.spec, self._problem.encoder.labels
        if spec.family.response == "binary":
            return f"P({spec.response} = {plain_text(labels[1])})"
        return f"{spec.response} / {spec.trials}" if spec.trials is not None else str(spec.response)

    @property
    def _categories(self) -> dict[float, Hashable]:
        """An ordinal response's labels, by their scores."""
        encoder = self._problem.encoder
        is_ordinal = isinstance(encoder.spec.family, Ordinal)
        return dict(zip(encoder.scores, encoder.labels, strict=True)) if is_ordinal else {}

    @property
    def _time_axis(self) -> TimeAxis:
        problem = self._problem
        time, spline = problem.schedule.quantiles(np.linspace(0, 1, 201)), problem.structure.spline
        if spline.period is not None:
            time = np.sort((time - spline.span[0]) % spline.period + spline.span[0])
        return TimeAxis(problem.spec.time, pd.Series(problem.encoder.time.restore(time)))

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, ci_prob: float = 0.95, ax: Axes = None
    ) -> Axes:
        """Each β(t) with its pointwise and simultaneous bands, a panel for each of `terms`.

        A rug shows where the data are. The y axis fits the bands over the middle 90% of them.
        """
        tables = dict(list(self.coefficients(ci_prob=ci_prob).groupby("term", sort=False)))
        chosen = list(tables) if terms is None else [terms] if isinstance(terms, str) else terms
        for term in chosen:
            check_choice("term", term, tables)
        spec, tables = self._problem.spec, {term: tables[term] for term in chosen}
        return mean.plot_bands(
            tables,
            [self._time_axis] * len(tables),
            f"β(t), {spec.family.link} scale",
            0,
            ci_prob,
            ax,
        )

    def plot_curves(
        self,
        curves: Sequence[Hashable] | Hashable = None,
        *,
        new: Any = None,
        observed: Any = None,
        scale: str = "response",
        left_out: bool = False,
        ci_prob: float = 0.95,
        ax: Axes = None,
    ) -> Axes:
        """A panel a curve: its observations, prediction, band, and the curve at τ = 0.

        That last curve has no GP and no cluster effects. Under a link it is not the population's
        average. Where a covariate changes within a curve, the band is drawn at the rows only.
        With a `cluster_kernel`, a further line is the curve that the cluster's curves share.

        Parameters
        ----------
        curves : list, optional
            The curves' labels. By default six, of `new` if that is given.
        new, observed : table, optional
            Further rows to draw, and to condition on, as for `predict`. Past a curve's last
            observation the line is a dashed forecast. Responses in `new` are marked as held out.
        scale : {"response", "latent"}
        left_out : bool
            Mark what each observation is predicted to be from all the others.
        ci_prob : float
        ax : axes, optional
        """
        check_choice("scale", scale, ("response", "latent"))
        panels = curve_panels(self, curves, new, observed, ci_prob, scale, left_out)
        family = self._problem.spec.family
        if scale == "latent":
            return curve_plots.plot_curves(
                panels, f"eta ({family.link} scale)", {}, True, ci_prob, ax
            )
        axis = self._response_name, self._categories, family.response != "number"
        return curve_plots.plot_curves(panels, *axis, ci_prob, ax)

    def plot_probabilities(
        self,
        curves: Sequence[Hashable] | Hashable = None,
        *,
        new: Any = None,
        observed: Any = None,
        ax: Axes = None,
    ) -> Axes:
        """An ordinal model's category probabilities, stacked, with the observed categories above.

        The arguments are those of `plot_curves`.
        """
        if not self._categories:
            raise ValueError("Only an ordinal model has categories to stack. Use plot_curves.")
        panels = curve_panels(self, curves, new, observed, 0.95, "response", left_out=False)
        return curve_plots.plot_probabilities(
            panels, f"P({self._response_name})", self._categories, ax
        )

    def plot_relevance(self, *, ci_prob: float = 0.95, ax: Axes = None) -> Axes:
        """How much a curve's GP typically changes when one input moves by one sd about its mean."""
        return covariance.plot_relevance(relevance_table(self, ci_prob), ci_prob, ax)

    def plot_correlation(self, *, ci_prob: float = 0.95, ax: Axes = None) -> Axes:
        """The GP's correlation against distance, for each input at the others' means."""
        return covariance.plot_correlation(correlation_tables(self, ci_prob), ax)

    def plot_calibration(self, *, bins: int = 10, ax: Axes = None) -> Axes:
        """Observed against leave-one-out predicted means, in bins of equal size.

        The bars are two standard errors under the model. An ordinal model shows each category.
        """
        table = calibration_table(self, check_count("bins", bins))
        labels = list(self._categories.values())
        return diagnostics.plot_calibration(table, self._response_name, labels, ax)

    def plot_residuals(self, *, random_seed: Seed = 0, ax: Axes = None) -> Axes:
        """Randomised quantile residuals of the leave-one-out predictions, on two axes.

        Under the model they are standard normal even for discrete data. At most 5,000 are shown,
        the farthest among them.
        """
        found = Residuals.of(self, np.random.default_rng(random_seed))
        return diagnostics.plot_residuals(found.time, found.residuals, found.weights, ax)
