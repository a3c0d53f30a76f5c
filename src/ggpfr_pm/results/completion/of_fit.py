"""The correction's errors in a fit, from the derivatives of its two `equations`.

Each block moves their sums directly, and the parameters move them through the cells' means.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ggpfr_pm.latents.approximation import Approximation
from ggpfr_pm.latents.classes import by_row
from ggpfr_pm.latents.information import unexplained
from ggpfr_pm.latents.marginal import Method
from ggpfr_pm.parallel.workers import WarmChunk, Workers
from ggpfr_pm.results.completion.cells import (
    Cells,
    CompletedMixture,
    CompletedRows,
    Layout,
    completed_chunk,
)
from ggpfr_pm.results.completion.correction import Correction, Solution, UncertainCorrection
from ggpfr_pm.results.completion.design import block_sums
from ggpfr_pm.results.completion.equations import Equations, Taming
from ggpfr_pm.results.curve_covariates import coded_covariates
from ggpfr_pm.support.algebra import solve_positive
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.uncertainty.block_spread import BlockSpread
from ggpfr_pm.uncertainty.delta_method import EstimationError
from ggpfr_pm.uncertainty.influence import InfluenceUncertainty, Leverage, pooling
from ggpfr_pm.uncertainty.linear import STEP
from ggpfr_pm.uncertainty.normal import NormalUncertainty

# The series of (1 - H)^-½ is within 1% for a block's leverage H of up to a half.
_LEVERAGE_SERIES = 1 / 2, 3 / 8, 5 / 16, 35 / 128, 63 / 256


def _along_axes(
    completed: CompletedRows,
    state: Approximation,
    method: Method,
    error: EstimationError,
    linear: Callable[[Floats, Floats, Floats | None], Floats],
) -> Floats:
    """The slopes, along the error's axes (the first), of a linear function of the rows' c, m and y.

    It is given their changes by category and row, after any axes.
    """
    prior, expectation, values = completed.prior, completed.expectation, state.latent.values
    (eta, eta_variance), variance = completed.moments(state), prior.variance(values)
    fitted, fitted_by_mean, fitted_by_variance = completed.fitted.with_slopes(
        eta, eta_variance, values
    )
    centre = prior.mean(values)
    expected, expected_by_mean, expected_by_variance = expectation.with_slopes(
        centre, variance, values
    )
    # Only a censored response depends on the parameters.
    is_censored = completed.rows.is_censored
    response = completed.responses(eta, eta_variance, values) if is_censored else None

    def change_of_response(eta: Floats, variance: Floats, values: Values) -> Floats | None:
        return None if response is None else completed.responses(eta, variance, values) - response

    of_mean = error.changes_of_mean(state.latent.chunk)
    of_eta = completed.at_rows(unexplained(state, of_mean))
    step = STEP * np.sqrt(eta_variance.mean() + 1e-6)
    by_mean = change_of_response(eta + step, eta_variance, values)
    slopes = linear(
        expectation.change(fitted_by_mean, of_eta),
        expectation.change(expected_by_mean, completed.at_rows(of_mean)),
        None if by_mean is None else by_mean / step * of_eta,
    )
    for name, moved, along_axes in error.moved_states(state, method):
        (new_eta, new_variance), new = completed.moments(moved), moved.latent.values
        if name in completed.structure.parameters_of_mean:
            of_fitted = completed.fitted(new_eta, new_variance, new) - fitted
            of_expected = expectation(centre, variance, new) - expected
        else:
            of_fitted = expectation.change(fitted_by_mean, new_eta - eta)
            of_fitted += expectation.change(fitted_by_variance, new_variance - eta_variance)
            of_expected = expectation.change(expected_by_variance, prior.variance(new) - variance)
        change = linear(of_fitted, of_expected, change_of_response(new_eta, new_variance, new))
        slopes += np.multiply.outer(along_axes[:-1], change)
    if isinstance(completed, CompletedMixture):
        of_logs = by_row(state.latent.chunk, error.changes_of_memberships(state, method))
        of_fitted = expectation.change(completed.fitted.terms(eta, eta_variance, values), of_logs)
        slopes += linear(of_fitted, 0 * of_fitted, None)
    return slopes


def _through_parameters(
    warm: WarmChunk,
    values: Values,
    method: Method,
    error: EstimationError,
    correction: Correction,
) -> Floats | float:
    """The slopes of a chunk's Σ x (y - z) and Σ x (z* - m*) along each of the error's axes."""
    if (found := completed_chunk(warm, values, method, correction.layout)) is None:
        return 0.0
    completed, state = found
    rows, prior = completed.rows, completed.prior
    first = np.unique(rows.curve, return_index=True)[1]
    x, link = correction.design(coded_covariates(rows)[:, first]), correction.link
    (eta, eta_variance), variance = completed.moments(state), prior.variance(values)
    m = completed.means(completed.expectation(prior.mean(values), variance, values))
    c, shifts = completed.means(completed.fitted(eta, eta_variance, values)), correction.gamma @ x.T
    # The unknown shares are nil unless the link is the log.
    adjustment = link(c + link.slope(c) * (correction.rho @ x.T)) - link(c)
    taming = Taming(completed.unknown_shares(eta_variance, variance), adjustment)
    tamed_by_z = np.exp(taming(shifts))
    z_by_fitted = 1 + link.bend(c) * (correction.rho @ x.T)
    corrected_by_expected = link.slope(link.shifted(m, shifts)) / link.slope(m)
    is_seen, weighted_x = completed.means(1.0 * rows.observed), rows.weights[first, None] * x

    def sums(of_fitted: Floats, of_expected: Floats, of_response: Floats | None) -> Floats:
        z = z_by_fitted * completed.means(of_fitted)
        y = 0.0 if of_response is None else completed.means(of_response)
        second = tamed_by_z * z - corrected_by_expected * completed.means(of_expected)
        return np.stack([is_seen * (y - z) @ weighted_x, second @ weighted_x], axis=-4)

    slopes = _along_axes(completed, state, method, error, sums)
    if (k := correction.layout.only_class) is not None:
        # The parameters also move each curve's weight in its class.
        z = link.clip(c + link.slope(c) * (correction.rho @ x.T))
        y = completed.means(completed.responses(eta, eta_variance, values))
        residuals = np.array([(is_seen > 0) * (y - z), z * tamed_by_z - link.shifted(m, shifts)])
        of_logs = error.changes_of_memberships(state, method)[:, k]
        slopes += np.moveaxis(
            np.tensordot(residuals, of_logs[..., None] * weighted_x, (-1, 1)), -2, 0
        )
    return np.moveaxis(slopes, 0, -1)


def _slopes_of_fitted(
    warm: WarmChunk, values: Values, method: Method, error: EstimationError, layout: Layout
) -> tuple[Ints, Floats] | None:
    if (found := completed_chunk(warm, values, method, layout)) is None:
        return None
    slopes = _along_axes(*found, method, error, lambda of_fitted, *_: found[0].means(of_fitted))
    return np.unique(found[0].rows.curve), slopes.astype(np.float32)


def changes_of_fitted(
    workers: Workers, method: Method, model: NormalUncertainty, layout: Layout
) -> Floats:
    """Of the cells' c, at each of the model's `points`."""
    error, values = (
        replace(model.estimation_error, root=model.root),
        model.space.values(model.point),
    )
    parts = filter(None, workers.run(_slopes_of_fitted, values, method, error, layout))
    curves, slopes = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    return STEP * np.pad(slopes[..., np.argsort(curves)], [(1, 0), (0, 0), (0, 0), (0, 0)])


def _leverage(equations: Equations, corrected: Floats, block: Ints) -> tuple[Floats, Leverage]:
    """How each curve's shift on the link's scale moves the coefficients of the second regression;
    and the same of a residual with the variance V. Each V is averaged over the periods."""
    x, slope = equations.x, equations.link.slope(corrected).mean(axis=(0, 1))
    weight, sums = equations.weight * slope, block_sums(block)
    by_curve = solve_positive(equations.information(slope), x.T * weight).T
    # This is the trace of the regression's projection of the blocks' means.
    between = np.sum((sums @ by_curve) * (sums @ (x * weight[:, None])), axis=1)
    n_means = float(np.sum(between / (sums @ weight + 1e-300)))
    return by_curve, Leverage(by_curve / np.sqrt(slope[:, None]), block, n_means)


def _direct(
    solution: Solution, equations: Equations, cells: Cells, by_curve: Floats, blocks: Ints
) -> Floats:
    """Each block's part of the two sums. A regression has pulled those toward zero, which is undone
    here as in CR2."""
    residuals = (
        cells.is_seen * (cells.response - solution.adjusted),
        solution.tamed - solution.corrected,
    )
    block = np.unique(cells.block, return_inverse=True)[1]
    unweighted = replace(equations, weight=np.ones(1))
    found = term = equations.by_block(np.array(residuals), cells)
    for factor in _LEVERAGE_SERIES:
        term = unweighted.by_block(np.sum(term[..., block] * by_curve.T, axis=-2), cells)
        found = found + factor * term
    pooled = found.reshape(-1, found.shape[-1]) @ pooling(np.unique(cells.block), blocks).T
    return pooled.reshape(*found.shape[:-1], -1)


def _slopes_of_gamma(
    solution: Solution, equations: Equations, cells: Cells, sums: Floats
) -> Floats:
    """From those of the two sums, with the last axis moved to the front."""
    (first, second), slope = sums, equations.link.slope
    # Shrinking to the share w leaves the error w V with its bias, of which w² V is noise.
    with_bias = replace(equations, kept_shares=np.sqrt(equations.expected_shares))
    of_rho = with_bias.residual_step(cells.fitted, first)
    tamed_share = solution.taming.slope(solution.correction.gamma @ solution.equations.x.T)
    by_rho = (
        (1 - tamed_share) * slope(cells.fitted) * slope(solution.tamed) / slope(solution.adjusted)
    )
    by_gamma = slope(solution.corrected) - tamed_share * slope(solution.tamed)
    second = second + equations.information(by_rho) @ of_rho
    return np.moveaxis(equations.shift_step(by_gamma, second), -1, 0)


def correction_of_fit(
    solution: Solution,
    cells: Cells,
    workers: Workers,
    method: Method,
    model: NormalUncertainty,
    spread: BlockSpread,
    blocks: Ints,
) -> UncertainCorrection:
    """`blocks` are in the order of `spread`. Along the design's last columns, which rest on too few
    of them, γ is taken as known. That leaves an average the model's error there."""
    gamma, count = solution.correction.gamma, solution.correction.design.n_supported
    equations = replace(solution.equations, x=solution.equations.x[:, :count])
    by_curve, leverage = _leverage(equations, solution.corrected, cells.block)
    error, values = (
        replace(model.estimation_error, root=model.root),
        model.space.values(model.point),
    )
    parts = workers.run(_through_parameters, values, method, error, solution.correction)
    sums = (
        np.asarray(sum(parts))[..., :count, :],
        _direct(solution, equations, cells, by_curve, blocks),
    )
    slopes = _slopes_of_gamma(solution, equations, cells, np.concatenate(sums, axis=-1))
    # Uneven steps cancel neither in a change over time, nor in the sum of the categories.
    sizes = slopes.std() * np.random.default_rng(0).uniform(1, 2, (*gamma.shape[:-1], 1))
    slopes = np.concatenate([slopes, sizes * np.eye(count)[:, None, None]])
    gamma = gamma + STEP * np.pad(slopes, [(1, 0), (0, 0), (0, 0), (0, gamma.shape[-1] - count)])
    uncertainty = InfluenceUncertainty(model, spread, blocks, leverage)
    return UncertainCorrection(solution, uncertainty, gamma, pooling(cells.block, blocks))


def with_common_errors(each: Sequence[UncertainCorrection]) -> list[UncertainCorrection]:
    """Corrections of the same blocks, such as each class's, as quantities of one uncertainty.

    Only their last rows differ, which are those of their leverages. Draws have none.
    """
    uncertainties = [x.uncertainty for x in each if isinstance(x.uncertainty, InfluenceUncertainty)]
    if not uncertainties:
        return list(each)
    common, found = InfluenceUncertainty.joined(uncertainties), []
    sizes = [uncertainty.n_leverages for uncertainty in uncertainties]
    for k, own in enumerate(each):
        shared, last = np.split(own.gamma, [len(own.gamma) - sizes[k]])
        before, after = (np.repeat(shared[:1], sum(x), axis=0) for x in (sizes[:k], sizes[k + 1 :]))
        gamma = np.concatenate([shared, before, last, after])
        found.append(replace(own, uncertainty=common, gamma=gamma))
    return found
