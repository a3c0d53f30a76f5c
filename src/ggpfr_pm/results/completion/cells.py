"""The table's curves, each completed by its prediction in the periods where it was not seen.

A *cell* is a curve in one period. Means over completed cells are free of the bias that dropout at
random gives to the observed means.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import sparse

from ggpfr_pm.blocks.chunks import sort_order
from ggpfr_pm.blocks.class_chunks import in_class
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.planning import chunk_of
from ggpfr_pm.blocks.stacking import as_hurdle_parts, etas_of, unstack
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.families.hurdle import Hurdle
from ggpfr_pm.families.ordinal import Ordinal
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.classes import ClassExpectation, by_row
from ggpfr_pm.latents.conditional import gaussian_marginals
from ggpfr_pm.latents.expectation import Expectation
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.latents.model import HESSIAN, LatentModel
from ggpfr_pm.latents.new_curves import expectation_of, prior_of
from ggpfr_pm.parallel.workers import WarmChunk
from ggpfr_pm.problem.labels import Label, estimated_labels
from ggpfr_pm.problem.problem import Problem
from ggpfr_pm.results.completion.periods import Periods
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows, join
from ggpfr_pm.uncertainty.scores import solved

# Each level of a label is tested in each period, and far more would leave the tests no power.
_MOST_DUMMIES = 30
# In a period of wholly unknown cells, the correction would otherwise have no equation.
_MOST_UNKNOWN = 0.9


@dataclass(frozen=True)
class Layout:
    """How any rows of whole curves are cut into cells."""

    periods: Periods
    time_input: list[int]
    """The time's place among the GP's inputs, if it is one."""
    labels: list[Label]
    largest: float
    """Of a fitted mean. Under a log link, the normal tail of a curve that is poorly known can put
    its mean far above any response."""
    structure: Structure
    strays: Rows | None
    """Those of the `Problem`."""
    only_class: int | None = None
    """If set, the cells are those of this class, and each curve counts by its probability."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        time_input = [i for i, name in enumerate(problem.spec.inputs) if name == problem.spec.time]
        labels = estimated_labels(problem.encoder, problem.summary, _MOST_DUMMIES, of_classes=True)
        has_tail = problem.spec.family.link == "log" and problem.spec.censored is None
        largest = 2 * problem.summary.moments["y"].high[0] if has_tail else np.inf
        return cls(
            Periods.of(problem), time_input, labels, largest, problem.structure, problem.strays
        )

    def cell_of(self, rows: Rows) -> Ints:
        """The cells run over the periods of the first curve, then of the second, and so on."""
        curve = np.unique(rows.curve, return_inverse=True)[1]
        return curve * len(self.periods) + self.periods(rows.time)

    def unseen_rows(self, rows: Rows, curves: Ints | None = None) -> Rows:
        """All that `rows` need to fill the cells of their curves, and of the strays among these."""
        if self.strays is None:
            return self._filling(rows)
        strays = (
            self.strays if curves is None else self.strays.take(np.isin(self.strays.curve, curves))
        )
        return join([strays, self._filling(both)]) if len(both := join([rows, strays])) else strays

    def _filling(self, rows: Rows) -> Rows:
        """One for each cell that has none, with the covariates of its curve's last row before it,
        or else of its first row."""
        cell, count = self.cell_of(rows), len(self.periods)
        order = np.lexsort((rows.time, cell))
        empty = np.flatnonzero(np.bincount(cell, minlength=(cell.max() // count + 1) * count) == 0)
        before, first = np.searchsorted(cell[order], [empty, empty // count * count])
        copies = rows.take(order[np.maximum(before - 1, first)]).without_responses()
        cycles = copies.time - self.periods.spline.fold(copies.time)
        time, inputs = self.periods.centres[empty % count] + cycles, copies.inputs.copy()
        inputs[self.time_input] = time
        return replace(copies, time=time, data={**copies.data, "inputs": inputs})


class CompletedRows:
    """Fitted rows together with their unseen ones."""

    def __init__(self, rows: Rows, layout: Layout, places: Ints | slice = slice(None)) -> None:
        """`places` are those of their etas in the chunk that is solved."""
        self.rows, self._places, self._n_periods = rows, places, len(layout.periods)
        self.structure = structure = layout.structure
        self.prior, self.expectation = prior_of(structure, rows), expectation_of(structure, rows)
        self.fitted = (Expectation if structure.classes else expectation_of)(
            structure, rows, layout.largest
        )
        self.membership = np.ones(len(rows))
        """The probability of the layout's `only_class`."""
        self.cell = layout.cell_of(rows)
        self.counts = np.bincount(self.cell)
        entries = 1 / self.counts[self.cell], (self.cell, np.arange(len(rows)))
        self._averaging = sparse.csr_array(entries)

    def moments(self, state: Approximation) -> tuple[Floats, Floats]:
        mean, variance = gaussian_marginals(state).moments()
        return mean[self._places], variance[self._places]

    def at_rows(self, by_axis: Floats) -> Floats:
        """From changes of the chunk's etas to those that an expectation's slopes take."""
        return by_axis[:, self._places].reshape(len(by_axis), -1, len(self.rows))

    def of_amount(self, of_etas: Floats) -> Floats:
        """Of the eta that sets the response's size."""
        return of_etas

    def means(self, by_row: Floats) -> Floats:
        """Over each cell. The last axis becomes two, for the periods and the curves."""
        by_cell = (self._averaging @ by_row.reshape(-1, len(self.rows)).T).T
        return by_cell.reshape(*by_row.shape[:-1], -1, self._n_periods).swapaxes(-1, -2)

    def unknown_shares(self, variance: Floats, prior_variance: Floats) -> Floats:
        """The share of eta's prior variance that is left in each unseen cell. It is nil unless the
        link is the log, as only that has a tail."""
        shares = np.minimum(self.of_amount(variance / (prior_variance + 1e-300)), _MOST_UNKNOWN)
        return self.means(shares * ~self.rows.observed * (self.structure.family.link == "log"))

    def drawn(self, eta: Floats, values: Values) -> Floats:
        """The rows' means at a draw of eta. An excess zero does not bound its eta from above, so
        its mean must count the chance that it is one."""
        rows, keywords = self.rows, Likelihood.at(self.structure, self.rows, values).keywords(1)
        factor = self.structure.family._given_response(rows.y, eta, **keywords)
        return self.fitted(eta, 0 * eta, values) * np.where(rows.observed, factor, 1.0)

    def responses(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        """On the scale of `expectation`, and 0 in the unseen rows. A censored one is replaced by
        its expectation, for a normal eta."""
        rows, family = self.rows, self.structure.family
        if isinstance(family, Ordinal):
            return 1.0 * (rows.y == np.arange(len(values["thresholds"]) + 1)[:, None])
        y = Likelihood.at(self.structure, rows, values).completed(eta, variance)
        return np.where(rows.observed, y / family._unit_of(rows), 0.0)[None]


class _CompletedHurdle(CompletedRows):
    def of_amount(self, of_etas: Floats) -> Floats:
        return of_etas[1]

    def drawn(self, eta: Floats, values: Values) -> Floats:
        return self.fitted(eta, 0 * eta, values)

    def responses(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        return np.nan_to_num(self.rows.y)[None]


class CompletedMixture(CompletedRows):
    """Of curves with unseen classes, which have these `probabilities` in each row."""

    fitted: ClassExpectation

    def __init__(self, rows: Rows, layout: Layout, probabilities: Floats) -> None:
        super().__init__(rows, layout, np.arange(probabilities.size).reshape(probabilities.shape))
        self._probabilities = probabilities
        self.fitted = ClassExpectation(self.structure, rows, layout.largest, probabilities)

    def of_amount(self, of_etas: Floats) -> Floats:
        return np.sum(self._probabilities * of_etas, axis=0)

    def responses(self, eta: Floats, variance: Floats, values: Values) -> Floats:
        # Only a censored response depends on the class.
        if not self.rows.is_censored:
            return super().responses(eta[0], variance[0], values)
        in_each = map(super().responses, eta, variance, itertools.repeat(values))
        return self.of_amount(np.vstack(list(in_each)))[None]


def completed_rows(rows: Rows, layout: Layout, places: Ints | slice = slice(None)) -> CompletedRows:
    is_hurdle = isinstance(layout.structure.family, Hurdle)
    return (_CompletedHurdle if is_hurdle else CompletedRows)(rows, layout, places)


def _with_rows(warm: WarmChunk, values: Values, method: Method, added: Rows) -> Approximation:
    """The posterior of a chunk's rows and of these unobserved ones."""
    sites, rows = (
        warm.sites or solved(warm, values, method).sites,
        join([warm.chunk.own_rows, added]),
    )
    whole = chunk_of(warm.chunk.structure, rows, sort_order(rows))
    by_class = (x.reshape(whole.n_classes, -1) for x in (sites.precision, sites.location))
    order = whole.of_first_class(whole.position)
    padded = (np.pad(x, [(0, 0), (0, len(added))])[:, order].ravel() for x in by_class)
    return method.resume(LatentModel(whole, values, HESSIAN), Sites(*padded))


def _completed_response(
    warm: WarmChunk, chunk: JointChunk, values: Values, method: Method, layout: Layout
) -> tuple[CompletedRows, Approximation] | None:
    """Of one of several responses; None if the chunk has no curve of it."""
    focus, places = chunk.structure.focus, chunk.focus[0]
    rows = unstack(chunk.rows, focus[0], places)
    if focus[1:]:
        rows = replace(as_hurdle_parts(rows)[1], y=rows.data["amount"][0])
    unseen = layout.unseen_rows(rows, chunk.curve_id)
    if not len(rows := join([rows, unseen])):
        return None
    added = etas_of(chunk.rows, rows if focus[1:] else unseen, focus)
    of_added = len(chunk) + np.arange(len(added))
    places = of_added.reshape(3, -1) if focus[1:] else np.append(places, of_added)
    state = _with_rows(warm, values, method, added)
    return completed_rows(rows, layout, np.argsort(state.latent.chunk.position)[places]), state


def _completed_classes(state: Approximation, layout: Layout) -> CompletedRows:
    chunk, rows = state.latent.chunk, state.latent.chunk.own_rows
    probabilities = by_row(chunk, np.asarray(state.memberships.probabilities))
    if (k := layout.only_class) is None:
        return CompletedMixture(rows, layout, probabilities)
    rows = replace(rows, data={**rows.data, "weights": rows.weights * probabilities[[k]]})
    found = CompletedRows(in_class(rows, k), layout, slice(k * len(rows), (k + 1) * len(rows)))
    found.membership = probabilities[k]
    return found


def completed_chunk(
    warm: WarmChunk, values: Values, method: Method, layout: Layout
) -> tuple[CompletedRows, Approximation] | None:
    """A chunk's rows with its unseen ones, and their posterior."""
    if isinstance(warm.chunk, JointChunk):
        return _completed_response(warm, warm.chunk, values, method, layout)
    unseen = layout.unseen_rows(rows := warm.chunk.own_rows)
    if warm.chunk.n_classes > 1:
        state = _with_rows(warm, values, method, unseen)
        return _completed_classes(state, layout), state
    if not len(unseen):
        return CompletedRows(rows, layout), solved(warm, values, method)
    state = _with_rows(warm, values, method, unseen)
    return CompletedRows(join([rows, unseen]).take(state.latent.chunk.position), layout), state


@dataclass(frozen=True)
class Cells:
    """Arrays with the curves along the last axis, and any periods before that.

    The three means have a first axis for the categories, as an `Expectation` has.
    """

    expected: Floats
    """The model's mean for a new curve with these covariates."""
    fitted: Floats
    """The mean given the curve's responses."""
    response: Floats
    """The mean of the responses where the cell was seen, and `fitted` elsewhere."""
    is_seen: Flags
    unknown: Floats
    """The `unknown_shares`."""
    precision: Floats
    """The number of responses, each counted with its trials."""
    censored: Floats
    """The share of the responses that are."""
    departure: Floats
    """The curve's, from the mean of eta."""
    latent_ratio: Floats
    """The departure's expected square, over its prior variance."""
    levels: Ints
    """Of each of the layout's labels, along the first axis."""
    covariates: Floats
    """The `coded_covariates` of each curve's first cell."""
    curve: Ints
    block: Ints
    weight: Floats
    membership: Floats
    """The factor of the weight that is the probability of the layout's `only_class`."""

    @property
    def typical_weight(self) -> float:
        return float(np.average(self.weight, weights=self.membership + 1e-300))

    @classmethod
    def of_chunk(
        cls, warm: WarmChunk, values: Values, method: Method, layout: Layout
    ) -> Self | None:
        if (found := completed_chunk(warm, values, method, layout)) is None:
            return None
        completed, state = found
        rows, means, expectation = completed.rows, completed.means, completed.expectation
        eta, eta_variance = completed.moments(state)
        centre, variance = completed.prior.mean(values), completed.prior.variance(values)
        first = np.unique(completed.cell, return_index=True)[1].reshape(-1, len(layout.periods)).T
        fitted, is_seen = means(completed.fitted(eta, eta_variance, values)), rows.observed[first]
        trials = rows.observed * layout.structure.family._unit_of(rows)
        levels = [label.levels(rows)[first] for label in layout.labels]
        return cls(
            means(expectation(centre, variance, values)),
            fitted,
            np.where(is_seen, means(completed.responses(eta, eta_variance, values)), fitted),
            is_seen,
            completed.unknown_shares(eta_variance, variance),
            means(trials * completed.counts[completed.cell]),
            means(rows.observed * np.abs(rows.censored)),
            means(completed.of_amount(eta - centre)),
            means(
                completed.of_amount(
                    ((eta - centre) ** 2 + eta_variance + 1e-300) / (variance + 1e-300)
                )
            ),
            np.array(levels, dtype=int).reshape(-1, *first.shape),
            coded_covariates(rows)[:, first[0]],
            rows.curve[first[0]],
            rows.block[first[0]],
            rows.weights[first[0]],
            completed.membership[first[0]],
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """In the order of the curves."""
        order = np.argsort(np.concatenate([part.curve for part in parts]))
        arrays = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(array, axis=-1)[..., order] for array in arrays))
