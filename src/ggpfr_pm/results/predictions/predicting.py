"""Predictions for old, new and partly observed curves (Section 2.3 and Appendix C)."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ggpfr_pm.data.encoder import Encoded
from ggpfr_pm.families.base import QuadraticVariance
from ggpfr_pm.latents import ratio
from ggpfr_pm.latents.conditional import Mixture
from ggpfr_pm.latents.hurdle import likelihood_given
from ggpfr_pm.latents.likelihood import Likelihood
from ggpfr_pm.latents.marginal import EP
from ggpfr_pm.latents.new_curves import expectation_of
from ggpfr_pm.parallel.threads import Threads, quietly
from ggpfr_pm.results.completion.correction import Correction
from ggpfr_pm.results.predictions.cross_section import Recentring
from ggpfr_pm.results.predictions.hurdle import HurdlePredictions, HurdleScores, for_hurdle
from ggpfr_pm.results.predictions.joint_requests import Reader
from ggpfr_pm.results.predictions.log_scores import LogScores
from ggpfr_pm.results.predictions.predictors import PointPredictor, Predictor
from ggpfr_pm.results.predictions.requests import Request
from ggpfr_pm.results.predictions.table import Predictions, likelihood_of
from ggpfr_pm.support.arrays import Floats, Ints
from ggpfr_pm.support.errors import DataWarning, check_choice, check_probability, listing, warn
from ggpfr_pm.support.limits import require_memory
from ggpfr_pm.support.rows import join

# A mixture over curves is built a part at a time, of about 200 MB. A posterior is thinned so that
# curves times draws stay near the second number of components, which is ample for a quantile.
_MIXTURE_ENTRIES, _MIXTURE_COMPONENTS = 4_000_000, 16_384
# Each draw costs a run of EP, and the parameters hardly move a left-out prediction.
_LEFT_OUT_DRAWS = 200
# Each target takes a copy of its block, so the copies are made this many rows at a time.
_RATIO_ROWS = 200_000
# A log score takes a quadrature for each of a posterior's draws.
_SCORED_DRAWS = 500
Output = TypeVar("Output", Predictions, LogScores)


@dataclass(frozen=True)
class CrossSection:
    """What predicts the responses of new curves in place of the model; see `cross_section.py`."""

    predictor: Predictor
    correction: Correction | None
    added_variance: float
    """What left-out curves show that the error of its eta lacks."""


@dataclass(frozen=True)
class Options:
    new_curves: str = "prior"
    weights: Any = None
    ci_prob: float = 0.95
    moments: str = "gaussian"
    correction: Correction | None = None
    """Of the means of new curves."""
    cross_section: CrossSection | None = None
    scores: bool = False
    """Whether the log scores of the targets' responses are wanted, and not their predictions."""

    def __post_init__(self) -> None:
        check_choice("setting of new_curves", self.new_curves, ("prior", "mean", "mixture"))
        check_choice("setting of moments", self.moments, ("gaussian", "ratio"))
        check_probability("ci_prob", self.ci_prob)
        if self.weights is not None and self.new_curves != "mixture":
            raise ValueError("weights belong to the mixture: pass new_curves='mixture' too.")


def _curve_weights(request: Request, given: Any) -> Floats:
    """A weight for every curve. Only the curves that were fitted can have one."""
    rows, labels = request.table.rows, request.encoder.groups.curve_labels
    fitted, weights = np.unique(rows.curve[rows.observed]), np.zeros(len(labels))
    if isinstance(given, Mapping | pd.Series):
        places = {labels[i]: i for i in fitted}
        if strangers := [label for label, _ in given.items() if label not in places]:
            raise ValueError(
                f"weights names {listing(strangers)}, which the model was not fitted to. "
                f"Use labels such as {listing(places, 3)}."
            )
        for label, weight in given.items():
            weights[places[label]] += weight
    elif given is None or np.shape(given) == fitted.shape:
        weights[fitted] = 1.0 if given is None else given
    else:
        raise ValueError(
            f"weights must map curve labels to weights, or list one for each of the {len(fitted)} "
            "fitted curves, in the sorted order of their labels."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.sum() > 0):
        raise ValueError("weights must be finite and not negative, and not all be zero.")
    return weights


def _mix_curves(
    threads: Threads, predictor: Predictor, request: Request, index: Ints, weights: Floats
) -> Mixture:
    """Predict each of these targets as if it belonged to each curve that has a weight."""
    sources = np.flatnonzero(weights)
    copies = request.targets.rows.take(np.repeat(index, len(sources))).without_responses()
    curve = np.tile(sources, len(index))
    copies = replace(copies, curve=curve, block=request.encoder.groups.block_of_curve[curve])
    parts = np.zeros((6, len(copies), predictor.n_components))

    def receive(places: Ints, eta: Mixture) -> None:
        fields = (
            eta.mean,
            eta.variance + eta.residual,
            eta.weights,
            eta.latent_error,
            eta.band_error,
        )
        for part, values in zip(parts, [*fields, eta.inflation], strict=True):
            part[places] = values

    predictor.predict(threads, request.rows(copies), receive)
    parts[2] *= weights[curve, None] / weights.sum()
    mean, variance, *rest = parts.reshape(len(parts), len(index), -1)
    return Mixture(mean, variance, np.zeros((len(index), 1)), *rest)


def _add_mixtures(
    threads: Threads, predictor: Predictor, request: Request, given: Any, out: Predictions
) -> None:
    """A new curve of a known cluster is mixed over its siblings, and any other over all curves."""
    rows, groups = request.targets.rows, request.encoder.groups
    weights, seen = _curve_weights(request, given), request.seen_curves()
    unseen = np.flatnonzero(~seen[rows.curve])
    known = np.isin(rows.block[unseen], groups.block_of_curve[seen])
    pools = np.where(known, rows.block[unseen], -1)
    for pool in np.unique(pools):
        in_pool = weights if pool < 0 else weights * (groups.block_of_curve == pool)
        if not in_pool.any():
            raise ValueError(
                f"No fitted curve of cluster {list(groups.clusters)[pool]!r} has a weight. "
                "Give one a weight, or use new_curves='prior'."
            )
        sources, index = int(np.count_nonzero(in_pool)), unseen[pools == pool]
        thinned = predictor.thinned(max(100, _MIXTURE_COMPONENTS // sources))
        step = max(1, _MIXTURE_ENTRIES // (sources * thinned.n_components))
        for first in range(0, len(index), step):
            part = index[first : first + step]
            quietly(out.add, thinned, part, _mix_curves(threads, thinned, request, part, in_pool))


def _use_ratio(threads: Threads, predictor: Predictor, request: Request, out: Predictions) -> None:
    family, targets = predictor.structure.family, request.targets.rows.without_responses()
    if not (isinstance(predictor, PointPredictor) and isinstance(family, QuadraticVariance)):
        raise ValueError(
            "moments='ratio' takes the log of the mean at one estimate, so it needs a Fit of a "
            "binary, count or gamma model. Use the default."
        )
    known = request.table.rows.take(request.table.rows.observed)
    known = known if request.further is None else join([known, request.further])
    if (term := predictor.structure.crossed) and not term.columns(
        join([known, targets])
    ).is_seen.all():
        raise ValueError("moments='ratio' takes no new crossed levels. Use the default.")
    step = max(1, _RATIO_ROWS // int(np.bincount(known.block).max()))

    def moments(first: int) -> Any:
        part = targets.take(np.arange(first, min(first + step, len(targets))))
        mean, variance = ratio.h_moments(predictor.structure, known, part, predictor.values)
        keywords = Likelihood.at(predictor.structure, part, predictor.values).keywords(ndim=1)
        return family.from_h_moments(mean, variance, **keywords)

    parts = threads.map(moments, range(0, len(targets), step))
    out.replace_moments(*np.hstack([np.zeros((2, 0)), *parts]))


def _correct_new_curves(
    threads: Threads,
    predictor: Predictor,
    request: Request,
    correction: Correction,
    out: Predictions | LogScores,
) -> None:
    """Those of new blocks. The correction is of the model's mean at the parameters' centre."""
    structure, rows, values = predictor.structure, request.targets.rows, predictor.centre
    index = np.flatnonzero(request.is_in_new_block())

    def receive(places: Ints, eta: Mixture) -> None:
        places, *moments = request.moments(places, eta)
        if structure.classes:
            moments = [eta.mean.T, (eta.variance + eta.residual).T]
        part = rows.take(index[places])
        expected = expectation_of(structure, part)(moments[0], moments[1], values)
        out.replace_means(index[places], correction.applied(expected, part))

    new = request.rows(rows.take(index))
    PointPredictor(structure, values, EP).predict(threads, new, receive)


def _warn_beyond_range(predictor: Predictor, request: Request) -> None:
    terms, rows = predictor.structure.terms, request.targets.rows
    for name, is_beyond in (pair for term in terms for pair in term.beyond_range(rows)):
        if outside := np.count_nonzero(is_beyond):
            warn(
                f"{name!r} lies outside the fitted range in {outside:,} of the rows. There its "
                "smooth effect holds its end value.",
                DataWarning,
            )


def _add_targets(
    threads: Threads, predictor: Predictor, request: Request, options: Options, out: Output
) -> None:
    seen, curve = (
        request.seen_curves(),
        np.repeat(request.targets.rows.curve, request.etas_of_target),
    )

    def receive(index: Ints, eta: Mixture) -> None:
        if options.new_curves == "mean":
            eta = replace(eta, residual=eta.residual * seen[curve[index], None])
        out.add(predictor, index, eta)

    predictor.predict(threads, request.rows(), receive)
    if options.correction:
        quietly(_correct_new_curves, threads, predictor, request, options.correction, out)


def _add_cross_section(
    threads: Threads, request: Request, section: CrossSection, out: Output
) -> Floats:
    """Returns the responses' variances with the error of the estimates, as that is much of them."""
    predictor, rows, added = section.predictor, request.targets.rows, section.added_variance
    variances = np.empty(len(rows))

    def receive(index: Ints, eta: Mixture) -> None:
        eta = replace(eta, latent_error=eta.latent_error + added, band_error=eta.band_error + added)
        out.add(predictor, index, eta)
        likelihood = Likelihood.at(predictor.structure, rows.take(index), predictor.centre)
        if likelihood.family.response == "number":
            variances[index] = likelihood.moments(*eta.moments())[1]

    predictor.predict(threads, request.rows(), receive)
    if section.correction:
        quietly(_correct_new_curves, threads, predictor, request, section.correction, out)
    return variances


def _recentre(
    threads: Threads,
    predictor: Predictor,
    request: Request,
    options: Options,
    use: Callable[[Ints, Mixture, Recentring], None],
) -> Predictions:
    """Predict by the cross-sectional fit, and give `use` the model's eta with its map to that."""
    section, encoder, rows = options.cross_section, request.encoder, request.targets.rows
    assert section is not None
    family, structure = section.predictor.structure.family, predictor.structure
    spec = replace(encoder.spec, family=family)
    found = Predictions(replace(encoder, spec=spec), request.targets, options.ci_prob)
    variances = _add_cross_section(threads, request, section, found)
    if family.response == "number":
        found.replace_moments(found.moments[0], variances)
    moments = found.moments

    def receive(index: Ints, eta: Mixture) -> None:
        likelihood = likelihood_of(encoder, structure, rows.take(index), predictor.centre)
        use(index, eta, Recentring.to(moments[:, index], likelihood, eta, structure.scale))

    predictor.predict(threads, request.rows(), receive)
    return found


def _add_new_curves(
    threads: Threads, predictor: Predictor, request: Request, options: Options, out: Output
) -> None:
    """By the cross-sectional fit. The columns of eta are the model's, moved to agree with that."""
    assert options.cross_section is not None
    if isinstance(out, LogScores):
        _add_cross_section(threads, request, options.cross_section, out)
        return

    def add(index: Ints, eta: Mixture, recentring: Recentring) -> None:
        out.add(predictor, index, recentring.of_mixture(eta))

    out.take_responses(_recentre(threads, predictor, request, options, add))


def _add_all(
    threads: Threads, predictor: Predictor, request: Request, options: Options, out: Output
) -> None:
    if options.cross_section is None or not (is_new := request.is_in_new_block()).any():
        _add_targets(threads, predictor, request, options, out)
        return
    for add, index in (
        (_add_new_curves, np.flatnonzero(is_new)),
        (_add_targets, np.flatnonzero(~is_new)),
    ):
        if len(index):
            add(threads, predictor, request.only(index), options, out.only(index))


def predict(
    predictor: Predictor, request: Request, options: Options, threads: int | None = None
) -> pd.DataFrame:
    if options.moments == "ratio" and options.new_curves != "prior":
        raise ValueError("moments='ratio' works with new_curves='prior' only.")
    if options.moments == "ratio" and (predictor.structure.joint or predictor.structure.classes):
        raise ValueError(
            "moments='ratio' works only with one response and no classes. Use the default."
        )
    if (
        options.new_curves == "mixture"
        and (unseen := predictor.structure.classes)
        and unseen.columns
    ):
        raise ValueError(
            "new_curves='mixture' does not work with class_by, as the fitted curves' classes would "
            "ignore a new curve's covariates. Use the default."
        )
    if is_hurdle := request.etas_of_target > 1:
        if options.new_curves == "mixture":
            raise ValueError("new_curves='mixture' does not work with a hurdle. Use the default.")
        predictor = for_hurdle(predictor)
    request.warn_of_extrapolation()
    _warn_beyond_range(predictor, request)
    with Threads(threads) as pool:
        if options.scores:
            scores = (HurdleScores if is_hurdle else LogScores)(request.encoder, request.targets)
            _add_all(pool, predictor.thinned(_SCORED_DRAWS), request, options, scores)
            return scores.frame()
        kind = HurdlePredictions if is_hurdle else Predictions
        out = kind(request.encoder, request.targets, options.ci_prob)
        _add_all(pool, predictor, request, options, out)
        if options.new_curves == "mixture":
            _add_mixtures(pool, predictor, request, options.weights, out)
        if options.moments == "ratio":
            _use_ratio(pool, predictor, request, out)
    return out.frame()


def predict_piece(
    predictor: Predictor,
    reader: Reader,
    options: Options,
    piece: pd.DataFrame,
    new: Any = None,
    observed: Any = None,
) -> pd.DataFrame:
    """The predictions of a Dask partition. They keep its labels and times, as order is lost."""
    spec, request = reader.encoder.spec, reader.of_piece(piece, new, observed)
    table = predict(predictor, request, options, threads=1)
    keys = dict.fromkeys([*spec.cluster, *spec.curve, spec.time])
    for place, key in enumerate(keys):
        if key in table.index.names:
            continue
        name = f"{key}_" if key in table.columns else key
        table.insert(place, name, request.targets.frame[key].array)
    return table


def predict_left_out(predictor: Predictor, request: Request, ci_prob: float) -> pd.DataFrame:
    out = Predictions(request.encoder, request.table, check_probability("ci_prob", ci_prob))
    predictor = predictor.thinned(_LEFT_OUT_DRAWS)
    with Threads() as threads:
        predictor.leave_out(threads, request.rows(), functools.partial(out.add, predictor))
    return out.frame()


def left_out_moments(predictor: Predictor, request: Request) -> Floats:
    """Its `latent_mean` and `latent_sd` alone, and of the fitted rows alone."""
    table = request.rows()
    table = table.take(table.fitted >= 0)
    is_own = table.target >= 0
    found = np.empty((2, is_own.sum()))

    def receive(index: Ints, eta: Mixture) -> None:
        mean, variance = eta.moments()
        found[:, index] = mean, np.sqrt(variance)

    with Threads() as threads:
        fitted = replace(table, target=np.where(is_own, np.cumsum(is_own) - 1, -1))
        predictor.thinned(_LEFT_OUT_DRAWS).leave_out(threads, fitted, receive)
    return found


def draw_curves(
    predictor: Predictor, request: Request, options: Options, draws: int, rng: np.random.Generator
) -> xr.Dataset:
    request.warn_of_extrapolation()
    _warn_beyond_range(predictor, request)
    targets: Encoded = request.targets
    size = len(targets.frame)
    require_memory(
        8 * size * draws, f"{draws:,} draws of {size:,} rows", "Ask for fewer draws or rows."
    )
    eta = np.empty((len(targets.rows) * request.etas_of_target, draws))
    with Threads() as threads:
        values = predictor.draw(threads, request.rows(), int(rng.integers(2**63)), eta)
        if options.cross_section and len(new := np.flatnonzero(request.is_in_new_block())):

            def move(index: Ints, _: Mixture, recentring: Recentring) -> None:
                eta[new[index]] = recentring.of_draws(eta[new[index]])

            _recentre(threads, predictor, request.only(new), options, move)
    if request.etas_of_target == 1:
        likelihood = likelihood_of(request.encoder, predictor.structure, targets.rows, values)
    else:
        etas = eta.reshape(-1, 3, draws).swapaxes(0, 1)
        likelihood, eta = (
            likelihood_given(predictor.structure, targets.rows, values, etas, 0 * etas),
            etas[1],
        )
    response, keywords = quietly(likelihood.draw, rng, eta), likelihood.keywords()
    parts = {
        "latent": eta,
        "mean": likelihood.mean(eta),
        "response": keywords["scores"][response] if "scores" in keywords else response,
    }
    full = np.full((len(parts), size, draws), np.nan)
    full[:, targets.positions(np.arange(len(eta)))] = list(parts.values())
    variables = {name: (("draw", "row"), part.T) for name, part in zip(parts, full, strict=True)}
    return xr.Dataset(variables, {"draw": np.arange(draws), "row": np.arange(size)})
