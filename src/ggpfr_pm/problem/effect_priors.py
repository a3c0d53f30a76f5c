"""Default priors of the covariates' effects that do not depend on how the covariates are coded.

Each term's columns are regressed on those of the simpler terms before it, and the prior is for the
effect of what is left. So `arm` in `arm * year` has its prior at the mean year, and no level of a
label is special. The regression is over a balanced design, in which the covariates are independent
and a label's levels are equally common. A rare level therefore has the same prior as any other.
"""

import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ggpfr_pm.data.coded_table import CodedTable
from ggpfr_pm.data.columns import Levels
from ggpfr_pm.data.curve_means import Shares
from ggpfr_pm.data.encoder import Encoded, Encoder
from ggpfr_pm.data.summary import gather_encoded
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.moments import Moments
from ggpfr_pm.terms.classes import CLASS
from ggpfr_pm.terms.priors import EffectPriors, effect_size

# A column repeats the simpler ones if they leave less than this share of its length.
_ALIASED = 1e-11


@dataclass(frozen=True)
class _Factor:
    """A covariate's values in the balanced design, as vectors with the right inner products."""

    group: Hashable
    """Functions of the same columns, such as x and I(x ** 2), share a group and its coordinates."""
    constant: Floats
    columns: Floats
    """A column for each level of a label, or one for a number."""
    is_step: bool


@dataclass(frozen=True)
class _FormulaTerm:
    factors: Sequence[_Factor]
    cells: Sequence[tuple[int, ...]]
    """The level of each factor in each design column."""

    def within(self, other: "_FormulaTerm") -> Floats | None:
        """Its columns in the coordinates of another term, or None if it is no part of that."""
        slots, free = {}, dict(enumerate(other.factors))
        for i, factor in sorted(enumerate(self.factors), key=lambda x: not _has(other, x[1])):
            alike = [slot for slot, x in free.items() if x.group == factor.group]
            if not alike:
                return None
            slot = max(alike, key=lambda slot: free[slot] is factor)
            slots[slot] = i
            del free[slot]
        columns = np.ones((1, len(self.cells)))
        for slot, host in enumerate(other.factors):
            part = host.constant[:, None]
            if (place := slots.get(slot)) is not None:
                part = self.factors[place].columns[:, [cell[place] for cell in self.cells]]
            columns = (columns[:, None] * part).reshape(-1, len(self.cells))
        return columns


def _has(term: _FormulaTerm, factor: _Factor) -> bool:
    return any(x is factor for x in term.factors)


def _root(columns: Floats) -> Floats:
    """The triangular R with R'R = the Gram matrix of these columns."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _measure(
    frame: pd.DataFrame, encoder: Encoder, encoded: Encoded, names: Sequence[Hashable]
) -> list[tuple[Floats, Moments]]:
    """For the fitted rows: the weighted `_root` of 1 and these numbers, and their moments."""
    if not len(rows := encoded.fitted):
        return []
    derived, places = encoder.spec.formula.derive(frame), np.flatnonzero(encoded.rows.observed)
    designs = {name: coding.design(derived[name]) for name, coding in encoder.codings.items()}
    designs |= {name: origin.shifted(designs) for name, origin in encoder.origins.items()}
    values = np.vstack([designs[name] for name in names])[:, encoded.positions(places)]
    design = np.vstack([np.ones(len(rows)), values]) * np.sqrt(rows.weights)
    return [(_root(design.T), Moments.of(values, rows.weights))]


def _factors(table: CodedTable, names: Sequence[Hashable]) -> dict[Hashable, _Factor]:
    """A step between two levels, and one sd of a number, each have the length 1."""
    found, codings, formula = {}, table.encoder.codings, table.spec.formula
    for name in names:
        if isinstance(coding := codings[name], Levels):
            found[name] = _label(len(coding.levels), name)
    if not (numbers := [name for name in names if name not in found]):
        return found
    pieces = [*itertools.chain(*gather_encoded(table.source, table.encoder, _measure, numbers))]
    moments = Moments.merge([moments for _, moments in pieces])
    root, groups = np.vstack([root for root, _ in pieces]), dict[Hashable, list[int]]()
    for i, name in enumerate(numbers):
        if moments.is_indicator[i]:
            ends = np.sqrt(2) * np.array([[1, moments.low[i]], [1, moments.high[i]]])
            found[name] = _Factor(name, ends[:, 0], ends[:, 1:], True)
        else:
            sources = frozenset(formula.sources([name]))
            is_of_row = sources == frozenset(formula.row_sources([name]))
            groups.setdefault(sources if is_of_row else name, []).append(i)
    for group, places in groups.items():
        columns = _root(root[:, [0, *np.add(places, 1)]]) / np.sqrt(moments.weight)
        for k, i in enumerate(places):
            found[numbers[i]] = _Factor(group, columns[:, 0], columns[:, [k + 1]], False)
    return found


def _contrasts(factors: Sequence[_Factor]) -> _FormulaTerm:
    """The term that lacks each label's reference level."""
    levels = (range(x.columns.shape[1] > 1, x.columns.shape[1]) for x in factors)
    return _FormulaTerm(factors, list(itertools.product(*levels)))


def _held_elsewhere(
    table: CodedTable,
    entries: Sequence[Hashable],
    entry: Hashable,
    factors: Mapping[Hashable, _Factor],
) -> Iterator[_FormulaTerm]:
    """The parts of an interaction that another kind of term holds, as β(t) holds t in arm:t."""
    formula = table.spec.formula
    if interaction := formula.interactions.get(entry):
        listed = {frozenset(formula.factors([name])) for name in entries}
        for part in sorted(map(sorted, interaction.earlier - listed)):
            if part and set(part) < set(interaction.factors):
                yield _contrasts([factors[name] for name in part])


def _regress(columns: Floats, simpler: Floats) -> tuple[Floats, Floats] | None:
    """The coefficients on the simpler columns, and the inverse root of the residuals' Gram matrix.
    None if any column repeats others."""
    design, count = np.hstack([simpler, columns]), simpler.shape[1]
    root = _root(design)
    left = np.abs(np.diag(root))
    if len(root) < root.shape[1] or (left <= _ALIASED * np.linalg.norm(design, axis=0)).any():
        return None
    root *= np.sign(np.diag(root))[:, None]
    inverse = solve_triangular(root[count:, count:], np.eye(columns.shape[1]))
    return solve_triangular(root[:count, :count], root[:count, count:]), inverse


def _label(count: int, name: Hashable) -> _Factor:
    levels = np.sqrt(2) * np.eye(count)
    return _Factor(name, levels.sum(axis=1), levels, True)


def effect_priors(
    table: CodedTable, n_basis: int, is_penalised: bool, scale: float
) -> EffectPriors:
    spec, moments = table.spec, table.summary.moments
    entries = [*spec.terms["varying"], *spec.terms["linear"]]
    factors, cells = _factors(table, spec.formula.factors(entries)), table.encoder.cells
    size = functools.partial(effect_size, is_discrete=spec.family.is_discrete)
    # Unseen classes are a last varying label, whose levels are taken as equally common.
    n_classes, first = spec.classes or 1, 1 + len(moments["varying"].mean)
    count, shares = first + n_classes - 1, np.full(n_classes - 1, 1 / n_classes)
    means = np.concatenate([[1.0], moments["varying"].mean, shares, moments["linear"].mean])
    column_sd = np.concatenate([[1.0], moments["varying"].sd, shares, moments["linear"].sd])
    listed = [
        (x, at + 1 + (at + 1 >= first) * len(shares)) for x, at in table.encoder.places(entries)
    ]
    if spec.has_classes:
        listed.insert(len(spec.terms["varying"]), (CLASS, np.arange(first, count)))
        factors[CLASS] = _label(n_classes, CLASS)
    mixing, ties = np.eye(len(means)), np.zeros(len(means), dtype=np.intp)
    sd, vague_sd = np.full((2, len(means)), size(is_step=False, is_vague=True))
    earlier, n_steps = [(_FormulaTerm([], [()]), np.array([0]))], 0
    for entry, places in listed:
        if not len(places):
            continue
        term = _contrasts([factors[name] for name in spec.formula.factors([entry])])
        term = _FormulaTerm(term.factors, cells.get(entry, term.cells))
        parts = [(x, at) for other, at in earlier if (x := other.within(term)) is not None]
        elsewhere = _held_elsewhere(table, entries, entry, factors)
        held = [x for other in elsewhere if (x := other.within(term)) is not None]
        rows, columns = np.hstack([at for _, at in parts]), term.within(term)
        assert columns is not None
        found = _regress(columns, np.hstack([*(x for x, _ in parts), *held]))
        is_step = all(x.is_step for x in term.factors)
        if isinstance(table.encoder.codings.get(entry), Shares):
            # A curve's shares of the levels are numbers, which may vary far less than from 0 to 1.
            found, is_step = None, False
        slopes, root = found or (np.zeros((len(rows), len(places))), np.diag(1 / column_sd[places]))
        unit = np.linalg.norm(root, axis=1).max()
        mixing[np.ix_(places, places)] = root / unit
        mixing[np.ix_(rows, places)] = -slopes[: len(rows)] @ root / unit
        sd[places] = unit * size(is_step=is_step, is_vague=not is_penalised)
        vague_sd[places], ties[places] = unit * size(is_step=is_step, is_vague=True), ties.max() + 1
        earlier.append((term, places))
        n_steps += is_step * len(places) * (1 if places[0] < count else n_basis)
    mixing[0, 1:] = -means[1:] @ mixing[1:, 1:]
    # Without a penalty, the mean curve is as free as it would be at any level of each label.
    vague_sd[0] *= np.sqrt(1 + n_steps)
    # A constant moves all of a curve's coefficients at once, so their spread must be wider.
    parts = mixing * np.append(vague_sd[:count], sd[count:])
    parts[:count, count:] *= np.sqrt(n_basis)
    spread = np.linalg.norm(parts, axis=1)
    return EffectPriors(mixing, scale * sd, scale * vague_sd[:count], scale * spread, ties[:count])
