"""Predict eta in any rows (Section 2.3), at one estimate of the parameters or over draws."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.class_chunks import Memberships
from ggpfr_pm.blocks.planning import chunk_of, plan
from ggpfr_pm.blocks.structure import Structure
from ggpfr_pm.latents import conditional, ep
from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.classes import (
    by_row,
    in_drawn_class,
    left_out_mixture,
    memberships_by,
    over_classes,
)
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.marginal import EP, Method
from ggpfr_pm.latents.model import DRAW, FINAL
from ggpfr_pm.latents.normals import keyed_normals
from ggpfr_pm.latents.over_draws import Batch, Batches, run_batches, solve_from
from ggpfr_pm.parallel.threads import Threads, quietly
from ggpfr_pm.solvers.protocol import Sites
from ggpfr_pm.support.arrays import Flags, Floats, Ints, Values
from ggpfr_pm.support.rows import Rows
from ggpfr_pm.terms.classes import CLASS
from ggpfr_pm.uncertainty.delta_method import EstimationError

Receiver: TypeAlias = Callable[[Ints, Mixture], None]
"""Takes some of the targets and their eta. Several threads may call it at once."""

# Each draw costs a round of Python calls for each chunk, so those chunks are made larger.
_DRAWS_A_UNIT_OF_WIDTH = 16


@dataclass(frozen=True)
class PredictionRows:
    """Rows to condition on and rows to predict, together."""

    rows: Rows
    target: Ints
    """Each row's place in the output, or -1."""
    fitted: Ints
    """Each row's place along `obs`, or -1."""

    def take(self, chosen: Flags) -> "PredictionRows":
        return PredictionRows(self.rows.take(chosen), self.target[chosen], self.fitted[chosen])

    def blocks_with(self, chosen: Flags) -> Flags:
        return np.isin(self.rows.block, np.unique(self.rows.block[chosen]))

    def deliver(self, chunk: Chunk, mixture: Mixture, receive: Receiver) -> None:
        """Pass the chunk's targets and their eta to `receive`."""
        target = self.target[chunk.of_first_class(chunk.position)]
        wanted = target >= 0
        receive(target[wanted], mixture if wanted.all() else mixture.take(wanted))

    def place(self, chunk: Chunk, eta: Floats, out: Floats) -> None:
        """Write the eta of the chunk's targets into `out`."""
        target = self.target[chunk.of_first_class(chunk.position)]
        out[target[target >= 0]] = eta[target >= 0]


def _new_level_effects(state: Approximation, chunk: Chunk, seed: int, draws: Ints) -> Floats:
    """By row and draw. A new crossed level has the same effect in all the rows that it is in."""
    effects = np.zeros((len(chunk.own_rows), len(draws)))
    for column, sd in enumerate(state.latent.shared.new_levels):
        assert chunk.levels is not None
        levels, place = np.unique(chunk.levels.code[column], return_inverse=True)
        z = keyed_normals(seed + column, levels, draws)
        effects += sd.reshape(-1, len(chunk)).T * z[place]
    return effects


def _probabilities(
    chunk: Chunk, memberships: Memberships, state: Approximation, left_out: bool
) -> Floats:
    """Of each class in each row, after any axis of draws."""
    assert memberships.probabilities is not None
    if left_out:
        return left_out_mixture(chunk, memberships, state)[1]
    return by_row(chunk, memberships.probabilities)


@dataclass(frozen=True)
class PointPredictor:
    """Predicts at one estimate of the parameters, adding its error by the delta method."""

    structure: Structure
    values: Values
    method: Method
    error: EstimationError | None = None
    """None takes the values as known."""
    sites: Sites | None = None
    """EP's in the fitted rows, if they are known. Predictions of left-out rows start from them."""

    @property
    def centre(self) -> Values:
        return self.values

    @property
    def n_components(self) -> int:
        return max(self.method.draws, 1) * self.structure.n_classes

    def likelihood_values(self, n_components: int = 0) -> dict[str, Floats]:
        return {name: self.values[name] for name in self.structure.likelihood_parameters}

    def interval_values(self, n_components: int = 0) -> dict[str, Floats]:
        """The same with the noise widened by its error, for the interval of one response."""
        values = self.likelihood_values()
        if self.error is not None and (noise := self.structure.family._noise):
            values[noise[0]] = values[noise[0]] * self.error.noise_factor(*noise)
        return values

    def thinned(self, count: int) -> "PointPredictor":
        return self

    def _visit(
        self, threads: Threads, rows: Rows, use: Callable[[Chunk], None], width: int, joint: bool
    ) -> None:
        positions = plan(self.structure.whole, rows, width, joint)
        list(
            threads.map(
                lambda place: use(chunk_of(self.structure.whole, rows, place, joint)), positions
            )
        )

    def predict(
        self, threads: Threads, table: PredictionRows, receive: Receiver, left_out: bool = False
    ) -> None:
        """Give `receive` each target's eta; with `left_out`, EP's cavity distribution of it."""
        method = EP if left_out else self.method

        def use(chunk: Chunk) -> None:
            start, fitted = None, table.fitted[chunk.position]
            if left_out and self.sites is not None and fitted.min() >= 0:
                start = Sites(self.sites.precision[fitted], self.sites.location[fitted])
            state = conditional.solve(chunk, self.values, method, FINAL, start)
            if left_out:
                # The error of the estimates, below, must see the same sites.
                state = ep.with_proper_cavities(state)
                eta = conditional.left_out_marginals(state)
            else:
                eta = conditional.marginals(state, method)
            if self.error is not None:
                eta = eta.with_errors(*self.error.variances(state, method, left_out))
                if left_out and chunk.levels is not None:
                    variance = self.error.of_coefficients(state)
                    eta = conditional.left_out_of_coefficients(state, eta, variance)
            if chunk.n_classes > 1:
                by_class = _probabilities(chunk, memberships_by(state, method), state, left_out)
                eta = over_classes(eta, by_class[..., None])
            table.deliver(chunk, eta, receive)

        self._visit(threads, table.rows, use, method.draws, joint=False)

    def leave_out(self, threads: Threads, table: PredictionRows, receive: Receiver) -> None:
        self.predict(threads, table, receive, left_out=True)

    def memberships(self, threads: Threads, table: PredictionRows, out: Floats) -> None:
        """Fill `out` (class, curve) with the probabilities of these rows' curves."""

        def use(chunk: Chunk) -> None:
            state = conditional.solve(chunk, self.values, self.method, FINAL)
            found = memberships_by(state, self.method).probabilities
            out[:, chunk.of_first_class(chunk.curve_id)] = found

        self._visit(threads, table.rows, use, self.method.draws, joint=False)

    def _drawn_classes(
        self, state: Approximation, z: Floats, rng: np.random.Generator, count: int
    ) -> Ints:
        """The probabilities move with each draw z of the estimates' error."""
        memberships = memberships_by(state, self.method)
        if self.error is not None:
            slopes = self.error.changes_of_memberships(state, self.method)
            memberships = memberships.tilted(np.tensordot(z.T, slopes, 1))
        return memberships.draw(rng, count)

    def draw(
        self, threads: Threads, table: PredictionRows, seed: int, out: Floats
    ) -> dict[str, Floats]:
        """Fill `out` (target, draw) with joint draws; return the family's parameters for them."""
        error, count = self.error, out.shape[1]
        # All blocks share the error of the estimates.
        widening = np.zeros((0, 0)) if error is None else error.widening
        z = widening @ np.random.default_rng([seed, 0, 1]).standard_normal((len(widening), count))

        def use(chunk: Chunk) -> None:
            state = conditional.solve(chunk, self.values, self.method, FINAL)
            rng = np.random.default_rng([seed, chunk.block_id[0]])
            eta = conditional.draw(state, self.method, count, rng)[0]
            if error is not None:
                effect, inflation = error.effect(state, self.method)
                eta += (np.sqrt(1 + inflation) - 1)[:, None] * (eta - state.eta[:, None])
                eta += effect @ z
            if chunk.n_classes > 1:
                eta = in_drawn_class(chunk, eta.T, self._drawn_classes(state, z, rng, count)).T
            table.place(chunk, eta + _new_level_effects(state, chunk, seed, np.arange(count)), out)

        width = max(self.method.draws, count * (4 if self.method.is_sampled else 1))
        self._visit(threads, table.rows, use, width, joint=True)
        if error is None:
            return self.likelihood_values()
        drawn = error.space.many_values(error.point + error.shift + (error.root @ z).T)
        return {name: np.moveaxis(drawn[name], 0, -1) for name in self.likelihood_values()}


@dataclass(frozen=True)
class DrawsPredictor:
    """Predicts from posterior draws of the parameters and of eta in the fitted rows.

    Other rows are conditioned on each draw of eta. A block with new responses is solved by EP.
    """

    structure: Structure
    draws: Mapping[str, Floats]
    """Every parameter, the draws along the first axis."""
    eta: Floats
    jitter: float
    classes: Ints | None = None
    """If there are any, each draw's class in each fitted row."""

    @property
    def centre(self) -> Values:
        return {name: np.median(draws, axis=0) for name, draws in self.draws.items()}

    @property
    def n_components(self) -> int:
        return len(self.eta) * self.structure.n_classes

    def values(self, i: int) -> Values:
        return {name: draws[i] for name, draws in self.draws.items()}

    def likelihood_values(self, n_components: int = 0) -> dict[str, Floats]:
        """With the draws along the last axis, as often as it takes to fill so many components."""
        names, repeats = self.structure.likelihood_parameters, max(n_components // len(self.eta), 1)
        return {name: np.tile(np.moveaxis(self.draws[name], 0, -1), repeats) for name in names}

    interval_values = likelihood_values

    def _spaced(self, count: int) -> "DrawsPredictor":
        index = np.arange(count) * len(self.eta) // count
        draws = {name: draws[index] for name, draws in self.draws.items()}
        classes = None if self.classes is None else self.classes[index]
        return replace(self, draws=draws, eta=self.eta[index], classes=classes)

    def thinned(self, count: int) -> "DrawsPredictor":
        return self if count >= len(self.eta) else self._spaced(count)

    def _posteriors(
        self, table: PredictionRows, chunk: Chunk, afresh: bool
    ) -> Callable[[Batch], Approximation]:
        """From a batch to its posterior: by EP if `afresh`, else given its draws of eta."""
        if afresh:
            start = conditional.solve(chunk, self.centre, EP, DRAW).concave_sites
            return lambda batch: solve_from(batch, EP, start)
        fitted = table.fitted[chunk.position]

        def given_draws(batch: Batch) -> Approximation:
            eta = self.eta[np.ix_(batch.index, fitted)].ravel()
            state = conditional.given_eta(batch.chunk, batch.values, eta, self.jitter)
            if self.classes is None:
                return state
            # A fitted curve is in the class that was drawn for it, and a new one has the shares.
            first = chunk.curve_start[:-1]
            drawn = self.classes[np.ix_(batch.index, fitted[first])]
            is_possible = (drawn == chunk.rows.data[CLASS][0, first]) | (fitted[first] < 0)
            return replace(state, log_z=np.where(is_possible, 0.0, -np.inf).ravel())

        return given_draws

    def _visit(
        self,
        threads: Threads,
        table: PredictionRows,
        afresh: Flags,
        at_draws: Callable[[Approximation, Batch], Any],
        use: Callable[[PredictionRows, Chunk, list[Any]], None],
        joint: bool = False,
    ) -> None:
        """Call `at_draws` for each chunk and batch, and hand each chunk's results to `use`."""

        def run(solve: Callable[[Batch], Approximation], batch: Batch) -> Any:
            return at_draws(solve(batch), batch)

        count = len(self.eta)
        for solved, chosen in ((True, afresh), (False, ~afresh)):
            part = table.take(chosen)
            for position in plan(
                self.structure.whole, part.rows, count // _DRAWS_A_UNIT_OF_WIDTH, joint
            ):
                chunk = chunk_of(self.structure.whole, part.rows, position, joint)
                at_batch = functools.partial(run, quietly(self._posteriors, part, chunk, solved))
                done = run_batches(threads, Batches(chunk).of(self.draws), at_batch, "Predicting")
                use(part, chunk, [result for _, result in done])

    def _mix(
        self, threads: Threads, table: PredictionRows, receive: Receiver, left_out: bool
    ) -> None:
        """Give `receive` each target's eta as a mixture with one normal for each draw."""
        marginals = conditional.left_out_marginals if left_out else conditional.gaussian_marginals

        def at_draws(state: Approximation, batch: Batch) -> tuple[Mixture, Floats | None]:
            if self.classes is None:
                return marginals(state), None
            given = batch.original, batch.memberships(state.log_z), state, left_out
            return marginals(state), _probabilities(*given)

        def use(part: PredictionRows, chunk: Chunk, results: list[Any]) -> None:
            components, by_class = zip(*results, strict=True)
            eta = conditional.side_by_side(components, count := len(self.eta))
            if self.classes is not None:
                eta = over_classes(eta, np.moveaxis(np.concatenate(by_class)[:count], 0, -1))
            part.deliver(chunk, eta, receive)

        afresh = self._has_new_responses(table) | left_out
        self._visit(threads, table, afresh, at_draws, use)

    @staticmethod
    def _has_new_responses(table: PredictionRows) -> Flags:
        return table.blocks_with(table.rows.observed & (table.fitted < 0))

    def predict(self, threads: Threads, table: PredictionRows, receive: Receiver) -> None:
        stored = (table.target >= 0) & (table.fitted >= 0) & ~self._has_new_responses(table)
        weights = np.full((1, len(self.eta)), 1 / len(self.eta))

        def look_up(index: Ints) -> None:
            zeros = np.zeros((len(index), 1))
            eta = np.ascontiguousarray(self.eta[:, table.fitted[index]].T)
            receive(table.target[index], Mixture(eta, zeros, zeros, weights))

        index = np.flatnonzero(stored)
        list(threads.map(look_up, [index[i : i + 256] for i in range(0, len(index), 256)]))
        rest = replace(table, target=np.where(stored, -1, table.target))
        rest = rest.take(rest.blocks_with(rest.target >= 0))
        self._mix(threads, rest, receive, left_out=False)

    def leave_out(self, threads: Threads, table: PredictionRows, receive: Receiver) -> None:
        self._mix(threads, table, receive, left_out=True)

    def memberships(self, threads: Threads, table: PredictionRows, out: Floats) -> None:
        """As for `PointPredictor`. A curve that was fitted has the share of its draws."""
        assert self.classes is not None
        afresh = self._has_new_responses(table) | ~table.blocks_with(table.fitted >= 0)
        stored = table.take(~afresh & (table.fitted >= 0))
        curves, first = np.unique(stored.rows.curve, return_index=True)
        drawn = self.classes[:, stored.fitted[first]]
        out[:, curves] = [np.mean(drawn == k, axis=0) for k in range(len(out))]

        def at_draws(state: Approximation, batch: Batch) -> Floats | None:
            return batch.memberships(state.log_z).probabilities

        def use(_: PredictionRows, chunk: Chunk, parts: list[Floats]) -> None:
            found = np.concatenate(parts)[: len(self.eta)].mean(axis=0)
            out[:, chunk.of_first_class(chunk.curve_id)] = found

        self._visit(threads, table.take(afresh), afresh[afresh], at_draws, use)

    def draw(
        self, threads: Threads, table: PredictionRows, seed: int, out: Floats
    ) -> dict[str, Floats]:
        def at_draw(state: Approximation, batch: Batch) -> Floats:
            rng = np.random.default_rng([seed, batch.original.block_id[0], batch.index[0]])
            eta = batch.rows(conditional.draw(state, EP, 1, rng)[0][:, 0])
            if self.classes is not None:
                eta = in_drawn_class(batch.original, eta, batch.memberships(state.log_z).draw(rng))
            return eta.T + _new_level_effects(state, batch.original, seed, batch.index)

        def use(part: PredictionRows, chunk: Chunk, columns: list[Floats]) -> None:
            part.place(chunk, np.hstack(columns)[:, : out.shape[1]], out)

        spaced = self._spaced(out.shape[1])
        spaced._visit(threads, table, self._has_new_responses(table), at_draw, use, joint=True)
        return spaced.likelihood_values()


Predictor: TypeAlias = PointPredictor | DrawsPredictor
