"""How each stacked row loads on the independent GPs that several responses are made of.

Each term p of the kernel has as many GPs of unit variance as there are responses. A row has the
loadings h_p = Σ_k u_k sd_pk L_pk on them, where L_p L_p' is the term's correlation matrix, and u_k
is the factor of response k's GP in that row, or zero. In an event's row it is that factor times
the association. So C_ij = Σ_p (h_pi . h_pj) c_p(x_i, x_j).
"""

import numpy as np

from ggpfr_pm.blocks.joint_chunks import JointChunk
from ggpfr_pm.kernels.correlation import root_slopes
from ggpfr_pm.support.arrays import Floats, Values


class Loadings:
    def __init__(self, chunk: JointChunk, values: Values) -> None:
        self.chunk, self._values, structure = chunk, values, chunk.structure
        self.kernel_values = structure.at_unit_variances(
            values, [chunk.count] if chunk.count else ()
        )
        self._scales = np.ones((structure.n_gps, len(chunk)))
        for part, own in chunk.each_included(values):
            if factor := part.chunk.structure.gp_factor:
                self._scales[part.response, part.index] = part.chunk.factor(factor, own)
        self._factors = self._scales * chunk.inclusion(values)[: structure.n_gps]
        self._sds, self._roots = structure.roots(values)
        scaled = self._sds[..., None] * self._roots
        if not (chunk.count or np.isfinite(scaled).all()):
            raise FloatingPointError("The kernel is not finite at these parameters.")
        n_terms, size = scaled.shape[-3:-1]
        by_copy = self._factors.reshape(size, max(chunk.count, 1), -1).swapaxes(0, 1)
        found = scaled.mT.reshape(len(by_copy), n_terms * size, size) @ by_copy
        self.value = np.ascontiguousarray(found.swapaxes(0, 1)).reshape(n_terms, size, -1)
        """By term, independent GP and row."""

    def pull_back(self, by_value: Floats, by_kernel: dict[str, Floats]) -> dict[str, Floats]:
        """From derivatives by the loadings to those by the parameters, with a column a curve.

        They join those by the kernel's shapes. Its unit variances are no parameters.
        """
        chunk, structure, values = self.chunk, self.chunk.structure, self._values
        leaves, first = structure.kernel.leaves, chunk.curve_start[:-1]
        variances = {leaf.variance for leaf in leaves}
        found = {name: x for name, x in by_kernel.items() if name not in variances}
        # The axes are term, response, independent GP and curve.
        by_scaled = np.stack(
            [np.add.reduceat(by_value * u, first, axis=2) for u in self._factors], 1
        )
        by_log_sd = np.einsum("pk,pkm,pkmc->pkc", self._sds, self._roots, by_scaled)
        for term, of_term in zip(structure.kernel.terms, by_log_sd, strict=True):
            for leaf in term:
                for names, by_log in zip(structure.names, of_term, strict=False):
                    name = names[leaves[leaf].variance]
                    found[name] = found.get(name, 0.0) + by_log[None] / max(
                        2 * values[name], 1e-300
                    )
        if structure.correlations:
            z = np.array([values[name] for name in structure.correlations])
            slopes = self._sds[:, None, :, None] * root_slopes(z, len(self._factors))
            by_z = np.einsum("pekm,pkmc->pec", slopes, by_scaled)
            found |= zip(structure.correlations, by_z, strict=True)
        by_factor = np.tensordot(self._sds[..., None] * self._roots, by_value, ((0, 2), (0, 1)))
        if structure.association:
            by_row = by_factor * self._scales * chunk.is_hazard / structure.marker_scales[:, None]
            found[structure.association] = np.add.reduceat(by_row, first, axis=1)
        for part in chunk.included:
            if factor := part.chunk.structure.gp_factor:
                by_row = np.zeros((len(part.chunk.design_of(factor)), len(chunk)))
                by_log = (self._factors * by_factor)[part.response, part.index]
                by_row[:, part.index] = part.chunk.design_of(factor) * by_log
                name = structure.name_of(part.response, factor.coefficients.name)
                found[name] = np.add.reduceat(by_row, first, axis=1)
        return found
