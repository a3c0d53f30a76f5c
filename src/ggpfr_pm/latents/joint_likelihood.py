"""The likelihood of stacked rows, which hands each response's rows to that response's own."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.blocks.stacking import response_of
from ggpfr_pm.latents.likelihood import ALL, Likelihood
from ggpfr_pm.support.arrays import Floats, Ints, Values


class JointLikelihood(Likelihood):
    """It has no family. What depends on one goes through `parts`."""

    def __init__(self, chunk: JointChunk, values: Values) -> None:
        self._chunk, self.rows, structure = chunk, chunk.rows, chunk.structure
        self._own = [
            Likelihood.of(part.chunk, structure.values_of(part.response, values))
            for part in chunk.parts
        ]
        self.is_censored = any(own.is_censored for own in self._own)
        self.is_gaussian = all(own.is_gaussian for own in self._own)
        self.sizes = {name: np.size(values[name]) for name in structure.likelihood_parameters}

    @property
    def parts(self) -> list[tuple[Ints | slice, Likelihood]]:
        return [(part.index, own) for part, own in zip(self._chunk.parts, self._own, strict=True)]

    @functools.cached_property
    def _place_in_part(self) -> Ints:
        found = np.empty(len(self.rows), np.intp)
        for part in self._chunk.parts:
            found[part.index] = np.arange(len(part.index))
        return found

    def _among(self, index: Ints | slice) -> Iterator[tuple[int, Likelihood, Ints, Ints | slice]]:
        """For each response among these rows: its likelihood, and its rows' places in the two."""
        for part, own in zip(self._chunk.parts, self._own, strict=True):
            if index is ALL:
                yield part.response, own, part.index, ALL
            elif len(places := np.flatnonzero(response_of(self.rows)[index] == part.response)):
                yield part.response, own, places, self._place_in_part[index][places]

    def _each(
        self, function: Callable[..., Any], *given: Floats, leading: tuple[int, ...] = ()
    ) -> Any:
        """function(a response's likelihood, its rows of each array), put together again."""
        found = np.empty((*leading, *(given[0].shape if given else [len(self.rows)])))
        for index, own in self.parts:
            found[(*[ALL] * len(leading), index)] = function(own, *(x[index] for x in given))
        return found

    @property
    def compiled_form(self) -> None:
        return None

    @functools.cached_property
    def is_log_concave(self) -> bool:
        return all(own.is_log_concave for own in self._own)

    @property
    def bend_width(self) -> Floats:
        return self._each(lambda own: own.bend_width)

    def initial_eta(self) -> Floats:
        return self._each(Likelihood.initial_eta)

    def constant(self, eta: Floats | None = None) -> Floats:
        return self._each(Likelihood.constant, *([] if eta is None else [eta]))

    def log_density(self, eta: Floats, index: Ints | slice = ALL) -> Floats:
        found = np.empty(eta.shape)
        for _, own, places, rows in self._among(index):
            found[places] = own.log_density(eta[places], rows)
        return found

    def derivatives(self, eta: Floats, index: Ints | slice = ALL) -> tuple[Floats, Floats, Floats]:
        found = np.empty((3, *eta.shape))
        for _, own, places, rows in self._among(index):
            found[:, places] = own.derivatives(eta[places], rows)
        return found[0], found[1], found[2]

    def mean(self, eta: Floats) -> Floats:
        return self._each(Likelihood.mean, eta)

    def variance(self, eta: Floats) -> Floats:
        return self._each(Likelihood.variance, eta)

    def in_all_rows(self, by_part: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
        """From each part's derivatives by its parameters to those of this likelihood."""
        found, structure = {}, self._chunk.structure
        for part, derivatives in zip(self._chunk.parts, by_part, strict=True):
            for name, by_row in derivatives.items():
                wide = np.zeros((len(by_row), len(self.rows)))
                wide[:, part.index] = by_row
                found[structure.name_of(part.response, name)] = wide
        return found

    def parameter_adjoint(
        self, eta: Floats, weights: Sequence[Floats | float], index: Ints | slice = ALL
    ) -> dict[str, Floats]:
        assert index is ALL
        return self.in_all_rows(
            [
                own.parameter_adjoint(
                    eta[rows], [np.asarray(w)[rows] if np.ndim(w) else w for w in weights]
                )
                for rows, own in self.parts
            ]
        )


def chunk_likelihood(chunk: Chunk, values: Values) -> Likelihood:
    """Of one response, or of several."""
    if isinstance(chunk, JointChunk):
        return JointLikelihood(chunk, values)
    return Likelihood.of(chunk, values)
