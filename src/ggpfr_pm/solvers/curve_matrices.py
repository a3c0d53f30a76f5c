"""The dense matrices of a chunk's short curves, one for each curve."""

import numpy as np

from ggpfr_pm.blocks.chunks import Chunk
from ggpfr_pm.blocks.lanes import aligned
from ggpfr_pm.compiled import short_curves, short_draws, short_kernels, short_loadings, short_modes
from ggpfr_pm.compiled.simd import GROUP, RUN
from ggpfr_pm.solvers.loadings import Loadings
from ggpfr_pm.solvers.row_scale import RowScale
from ggpfr_pm.support.arrays import Flags, Floats, Values


class CurveMatrices:
    """`Curves` for a sum of kernels that have a compiled form."""

    def __init__(self, chunk: Chunk, values: Values, scale: RowScale | None) -> None:
        lanes, self._leaves = chunk.lanes, chunk.structure.kernel.leaves
        self._lanes, self._values, self._n_rows = lanes, values, len(chunk)
        spread, size = chunk.spread, len(chunk.curve_size)
        parts = [spread(values[leaf.variance], size) for leaf in self._leaves]
        for leaf in self._leaves:
            scales = leaf.arguments(values).get("lengthscale")
            unused = [parts[0]] * len(leaf.columns)
            parts += unused if scales is None else list(spread(scales, size) ** -2.0)
        settings = np.reshape(parts, (len(parts), size if chunk.count else 1))
        if not (chunk.count or np.isfinite(settings).all()):
            raise FloatingPointError("The kernel is not finite at these parameters.")
        by_lane = settings.take(lanes.curve if chunk.count else np.zeros((1, GROUP), int), axis=1)
        by_group = by_lane.swapaxes(0, 1).reshape(by_lane.shape[1], GROUP * len(parts))
        self._kernel = (lanes.groups, lanes.leaves, lanes.points, np.ascontiguousarray(by_group))
        self._scratch, self._weights = aligned(lanes.scratch_size), aligned(2 * lanes.n_rows)
        self._covariance, self._factor = aligned(lanes.n_pairs), aligned(lanes.n_pairs)
        if not self._leaves:
            self._covariance[:] = 0.0
        self._scale = None if scale is None else scale.value
        self._fill_covariances()
        self.half_logdet = np.zeros(len(chunk.curve_size))

    def _fill_covariances(self) -> None:
        short_kernels.covariances(*self._kernel, self._covariance, self._scratch)
        if self._scale is not None:
            short_kernels.rescale(self._lanes.groups, self._scale, self._covariance, self._scratch)

    def factorize(self, precision: Floats, active: Flags) -> None:
        arrays = (self._covariance, self._factor, self._weights, self.half_logdet, self._scratch)
        short_curves.factorize(self._lanes.groups, active, precision, *arrays)

    def solve(self, locations: Floats, active: Flags) -> Floats:
        found = np.empty((2, *locations.shape))
        arrays = (self._factor, self._weights, found[0], found[1], self._scratch)
        short_curves.solve(self._lanes.groups, active, np.ascontiguousarray(locations), *arrays)
        return found

    def times_covariance(self, by_row: Floats) -> Floats:
        return self.solve(by_row.T, np.ones(len(self.half_logdet), dtype=bool))[1].T

    def newton(self, code: int, given: Floats, tolerance: float, most_steps: int) -> Floats | None:
        """As `short_modes.newton`; None if it did not converge."""
        out, longest = np.empty((6, self._n_rows)), self._lanes.groups[2][0, 0]
        room = np.zeros((6, 3 * GROUP * longest + RUN))
        arrays = (self._covariance, self._factor, self._weights, self.half_logdet, self._scratch)
        return (
            out
            if short_modes.newton(
                self._lanes.groups, code, given, tolerance, most_steps, arrays, room, out
            )
            else None
        )

    def roots(self, precision: Floats) -> tuple[Floats, Floats]:
        """Cholesky factors of the posterior and the prior covariances, in the lanes' layout."""
        found = aligned(self._lanes.n_pairs), aligned(self._lanes.n_pairs)
        short_draws.roots(self._lanes.groups, precision, self._covariance, *found, self._scratch)
        return found

    def variance(self) -> Floats:
        return self.adjoint()[0]

    def adjoint(self) -> tuple[Floats, "_Adjoint"]:
        variance, inverse = np.empty(self._n_rows), aligned(self._lanes.n_pairs)
        arrays = (self._factor, self._weights, variance, inverse, self._scratch)
        short_curves.invert(self._lanes.groups, *arrays)
        return variance, _Adjoint(self, inverse)

    def contract(self, inverse: Floats, pairs: list[Floats]) -> dict[str, Floats]:
        sums = np.zeros((len(self._lanes.curve), self._kernel[-1].shape[1]))
        return self._contract(inverse, np.array(pairs).reshape(-1, self._n_rows), sums)

    def _contract(self, inverse: Floats, vectors: Floats, sums: Floats) -> dict[str, Floats]:
        if self._scale is not None:
            short_kernels.rescale(self._lanes.groups, self._scale, inverse, self._scratch)
            vectors *= self._scale
        short_kernels.contract(*self._kernel, inverse, vectors, sums, self._scratch)
        return self._by_parameter(sums)

    def _by_parameter(self, sums: Floats) -> dict[str, Floats]:
        lanes, values, count = self._lanes, self._values, len(self._leaves)
        sums, found = lanes.by_curve(sums.reshape(len(sums), -1, GROUP)), {}
        for i, (leaf, (_, first, size)) in enumerate(zip(self._leaves, lanes.leaves, strict=True)):
            found[leaf.variance] = sums[i : i + 1]
            for name, scales in leaf.arguments(values).items():
                by_scale = sums[count + first : count + first + size]
                found[f"{leaf.name}_{name}"] = by_scale * (
                    values[leaf.variance] / scales[:, None] ** 3
                )
        return found


class LoadedMatrices(CurveMatrices):
    """The same for several responses."""

    def __init__(self, chunk: Chunk, loadings: Loadings) -> None:
        self._loadings = loadings
        self._room = aligned(2 * GROUP * loadings.value.shape[1] * int(chunk.curve_size.max()))
        super().__init__(chunk, loadings.kernel_values, None)

    def _fill_covariances(self) -> None:
        arrays = self._loadings.value, self._covariance, self._scratch, self._room
        short_loadings.covariances(*self._kernel, *arrays)

    def _contract(self, inverse: Floats, vectors: Floats, sums: Floats) -> dict[str, Floats]:
        by_loadings = np.empty(self._loadings.value.shape)
        arrays = self._loadings.value, inverse, vectors, sums, by_loadings
        short_loadings.contract(*self._kernel, *arrays, self._scratch, self._room)
        return self._loadings.pull_back(by_loadings, self._by_parameter(sums))


class _Adjoint:
    def __init__(self, curves: CurveMatrices, inverse: Floats) -> None:
        self._curves, self._inverse = curves, inverse
        self._pairs: list[Floats] = []

    def add_bilinear(self, a: Floats, b: Floats) -> None:
        self._pairs += [a, b]

    def by_parameter(self) -> dict[str, Floats]:
        return self._curves.contract(self._inverse, self._pairs)
