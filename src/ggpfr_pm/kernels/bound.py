"""A kernel expression tied to a model's inputs, with a unique name for every parameter."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ggpfr_pm.kernels.base import Combination, InputSummary, Kernel, Pairs
from ggpfr_pm.kernels.leaf import Leaf
from ggpfr_pm.kernels.markov import MarkovForm
from ggpfr_pm.kernels.simple import White
from ggpfr_pm.parameters.parameter import Parameter, with_roles
from ggpfr_pm.support.arrays import Floats, Ints, Values
from ggpfr_pm.support.errors import unknown

# A sum of products, each given by the positions of its leaves.
_Terms = list[tuple[int, ...]]


def _expand(kernel: Kernel, leaves: list[Kernel], products: list[tuple[_Terms, _Terms]]) -> _Terms:
    """Multiply the expression out into a sum of products of leaves."""
    if not isinstance(kernel, Combination):
        leaves.append(kernel)
        return [(len(leaves) - 1,)]
    left, right = (_expand(part, leaves, products) for part in kernel.parts)
    if kernel.operator == "+":
        return left + right
    products.append((left, right))
    return [a + b for a in left for b in right]


def _unique_names(kernels: list[Kernel]) -> list[str]:
    taken = ["cluster", *(kernel.name for kernel in kernels if kernel.name)]
    if repeated := [name for name in taken if taken.count(name) > 1]:
        raise ValueError(f"The name {repeated[0]!r} is taken. Give each kernel a different name=.")
    names = []
    for kernel in kernels:
        name, count = kernel.name or kernel.default_name, 1
        while not kernel.name and name in taken:
            count += 1
            name = f"{kernel.default_name}_{count}"
        taken.append(name)
        names.append(name)
    return names


def _bind(kernel: Kernel, name: str, inputs: InputSummary) -> Leaf:
    wanted = [str(column) for column in kernel.inputs or inputs.names]
    for column in wanted:
        if column not in inputs.names:
            problem = unknown("input", column, inputs.names)
            raise ValueError(f"{kernel!r}: {problem} Or add it to the model's inputs.")
    columns = [inputs.names.index(column) for column in wanted]
    chosen = InputSummary(
        tuple(wanted), inputs.mean[columns], inputs.sd[columns], inputs.standardize
    )
    origin, unit = (np.broadcast_to(x, len(columns)).astype(float) for x in kernel._frame(chosen))
    return Leaf(kernel, name, columns, chosen, kernel.parameters(chosen), origin, unit)


class BoundKernel:
    """A sum of products of leaves. With no leaves it is the zero kernel."""

    def __init__(
        self,
        kernel: Kernel | None,
        inputs: InputSummary,
        prefix: str = "",
        learn: Callable[[Kernel], Kernel] = lambda kernel: kernel,
    ) -> None:
        """`learn` gives each basic kernel what it needs from the table."""
        kernels: list[Kernel] = []
        self._products: list[tuple[_Terms, _Terms]] = []
        self.terms = [] if kernel is None else _expand(kernel, kernels, self._products)
        kernels = [*map(learn, kernels)]
        names = [prefix + name for name in _unique_names(kernels)]
        self.leaves = [_bind(k, name, inputs) for k, name in zip(kernels, names, strict=True)]
        self.smooth = all(kernel.smooth for kernel in kernels)
        self.markov = None if self.smooth or self._products else MarkovForm.of_sum(self.leaves)
        """The state-space form, where there is one and the rank is not small anyway."""
        # A user's subclass may change the formula, so an inherited code does not count.
        self.is_compiled = not self._products and all(
            "_compiled_code" in vars(type(kernel)) for kernel in kernels
        )

    def _redundant(self, fixed: Collection[str]) -> set[int]:
        """Leaves whose variance only repeats another factor's, and is therefore held at 1."""
        held = {i for i, leaf in enumerate(self.leaves) if leaf.variance in fixed}
        held |= {i for i, leaf in enumerate(self.leaves) if leaf.has_loadings}
        for left, right in self._products:
            if any(set(term) <= held for term in left + right):
                continue
            held |= set((left if len(left) < len(right) else right)[0])
        return held

    def parameters(self, scale: float, fixed: Collection[str]) -> list[Parameter]:
        """All the parameters, given the typical size of eta and the names that the user fixed."""
        held, found = self._redundant(fixed), []
        sizes = [leaf.kernel._typical_size(leaf.inputs) for leaf in self.leaves]
        for i, leaf in enumerate(self.leaves):
            term = next(term for term in self.terms if i in term)
            share = scale**2 / (2 * len(self.terms) * np.prod([sizes[j] for j in term]))
            typical = 1.0 if i in held else share
            found.append(Parameter(leaf.variance, typical, 2.0, fixed=i in held, role="variance"))
            for p in leaf.parameters:
                dims = {f"{leaf.name}_{dim}": labels for dim, labels in p.dims.items()}
                found.append(replace(p, name=f"{leaf.name}_{p.name}", dims=dims))
        return with_roles(found, of_kernel=True)

    def prepare(self, inputs: Floats) -> list[Floats]:
        """The points, an input a row, as each leaf sees them."""
        return [leaf.points(inputs) for leaf in self.leaves]

    def pairs(self, points: list[Floats], left: Ints, right: Ints | slice) -> list[Pairs]:
        return [Pairs(seen, left, right) for seen in points]

    def _leaf_values(self, pairs: list[Pairs], values: Values) -> list[Floats]:
        return [
            values[leaf.variance] * leaf.kernel.evaluate(of_leaf, **leaf.arguments(values))
            for leaf, of_leaf in zip(self.leaves, pairs, strict=True)
        ]

    def combine(self, parts: list[Any], factors: Iterable[Any] | None = None) -> Any:
        """The whole expression, from anything that stands for its leaves. Any `factors` multiply
        the terms of the sum."""
        products: Any = (functools.reduce(operator.mul, (parts[i] for i in t)) for t in self.terms)
        products = products if factors is None else map(operator.mul, products, factors)
        return functools.reduce(operator.add, products)

    def evaluate(self, pairs: list[Pairs], values: Values, factors: Floats | None = None) -> Floats:
        return self.combine(self._leaf_values(pairs, values), factors)

    def term_values(self, pairs: list[Pairs], values: Values) -> list[Floats]:
        """What each term of the sum adds to `evaluate`."""
        parts = self._leaf_values(pairs, values)
        return [functools.reduce(operator.mul, (parts[i] for i in term)) for term in self.terms]

    @property
    def term_names(self) -> list[str]:
        return [" * ".join(self.leaves[i].name for i in term) for term in self.terms]

    def by_term(self, pairs: list[Pairs], values: Values) -> dict[str, Floats]:
        return dict(zip(self.term_names, self.term_values(pairs, values), strict=True))

    def of_responses(self, count: int) -> Self:
        """The same with a state-space form that repeats each leaf for each of these responses."""
        repeated = copy.copy(self)
        # The filter has one white variance for all the rows.
        if self.markov is not None and not any(type(x.kernel) is White for x in self.leaves):
            repeated.markov = MarkovForm.of_sum([x for x in self.leaves for _ in range(count)])
        else:
            repeated.markov = None
        return repeated

    def diagonal(self, points: list[Floats], values: Values) -> Floats:
        """The variance at each of these prepared points."""
        everywhere = np.arange(points[0].shape[1])[None]
        return self.evaluate(self.pairs(points, everywhere, slice(None)), values)[0]

    def adjoint(
        self, pairs: list[Pairs], values: Values, weights: Floats, factors: Floats | None = None
    ) -> dict[str, Floats]:
        """For each parameter, weights * derivative summed over the left points. Any `factors`
        multiply the terms of the sum."""
        parts = self._leaf_values(pairs, values) if self._products else []
        sums = {}
        for i, (leaf, of_leaf) in enumerate(zip(self.leaves, pairs, strict=True)):
            leaf_weights = weights
            if self._products or factors is not None:
                leaf_weights = weights * sum(
                    math.prod(
                        (parts[j] for j in term if j != i),
                        start=1.0 if factors is None else factors[t],
                    )
                    for t, term in enumerate(self.terms)
                    if i in term
                )
            value, gradients = leaf.kernel.adjoint(of_leaf, leaf_weights, **leaf.arguments(values))
            sums[leaf.variance] = np.einsum("km,km->m", leaf_weights, value)[None]
            for name, gradient in gradients.items():
                sums[f"{leaf.name}_{name}"] = values[leaf.variance] * gradient
        return sums
