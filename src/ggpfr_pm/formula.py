"""From a formula to the arguments of `GGPFR`."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

from ggpfr_pm.data.expressions import Expression, Factor, Formula
from ggpfr_pm.data.parsing import Node, Syntax, callee, is_binary
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.registry import TERMS

Interaction: TypeAlias = tuple[Expression, ...]
"""The factors of an interaction; none for the intercept."""
Chooser: TypeAlias = Callable[[list[list[str]]], list[str]]
EXPRESSED = {
    "response": "y ~ 1",
    "offset": "y ~ offset(log(n))",
    "cluster": "y ~ (1 | site)",
    "random": "y ~ (x | site)",
} | {kind.argument: kind.example for kind in TERMS}
"""The arguments of `GGPFR` that a formula stands for, each with an example."""
_MOST_TERMS = 500
_BESIDE_RESPONSE = dict.fromkeys(["p", "prop", "proportion"], "trials") | {"censored": "censored"}


def _distinct(terms: Iterable[Interaction]) -> list[Interaction]:
    found: dict[frozenset[Expression], Interaction] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


class _Reader:
    """Walks a formula's tree, and collects its terms by their kind."""

    def __init__(self, text: str, columns: Sequence[Hashable] | None) -> None:
        self._kinds = {kind.function: kind for kind in TERMS if kind.function}
        self.syntax, self._columns = Syntax(text, [*self._kinds, "offset"]), columns
        self.varying: list[Interaction] = []
        self.calls: list[tuple[type[Term], Hashable, list[Expression]]] = []
        """For each call such as s(x): the kind of term, its entry, and the columns in it."""
        self.offsets: list[Expression] = []
        self.groups: dict[tuple[str, ...], tuple[Node, list[Interaction]]] = {}
        """The random effects: by their columns, their place and their slopes."""
        if not is_binary(root := self.syntax.root, "~"):
            raise self.syntax.error(root, "Put a random effect in brackets, as in (1 | site).")
        self.of_response = self._left_side(root.left)
        self.linear = self._expand(root.right, outermost=True)

    def _column(self, node: Node, advice: str) -> str:
        found = self.syntax.expression(node, self._columns)
        if found.operation != "column":
            raise self.syntax.error(node, f"This must be a column's name. {advice}")
        return found.text

    def _left_side(self, node: Node) -> dict[str, str]:
        """The response, and any argument that goes with it."""
        advice = "Add the transformed response to the table, or choose a family that suits it."
        if (second := _BESIDE_RESPONSE.get(callee(node) or "")) and len(node.args) == 2:
            response, other = (self._column(part, advice) for part in node.args)
            return {"response": response, second: other}
        return {"response": self._column(node, advice)}

    def _call(self, kind: type[Term], node: Node) -> None:
        parts = [self.syntax.expression(part, self._columns, top=False) for part in node.args]
        arguments = [x.value if isinstance(x.value, float) else x.text for x in parts]
        try:
            entry = kind.entry_of_call(arguments)
        except ValueError as error:
            raise self.syntax.error(node, str(error)) from None
        needed = kind.columns_of([entry])
        columns = [x for x, given in zip(parts, arguments, strict=True) if str(given) in needed]
        self.calls.append((kind, entry, columns))

    def _special(self, node: Node) -> None:
        """Take a random effect, an offset, or a call that names a kind of term."""
        if callee(node) == "varying" and node.args:
            self.varying += [term for own in node.args for term in self._expand(own)]
        elif callee(node) == "offset" and len(node.args) == 1:
            self.offsets.append(self.syntax.expression(node.args[0], self._columns, top=False))
        elif (kind := self._kinds.get(callee(node) or "")) and node.args:
            self._call(kind, node)
        elif not is_binary(node, "|"):
            raise self.syntax.error(node, f"{callee(node)}() takes one argument.")
        else:
            slopes = [own for own in self._expand(node.left) if own]
            for group in self._expand(node.right):
                if {factor.operation for factor in group} != {"column"}:
                    raise self.syntax.error(node, "After | name the cluster: site, or region:site.")
                self.groups.setdefault(tuple(own.text for own in group), (node, []))[1].extend(
                    slopes
                )

    def random_effects(self, finest: Chooser) -> tuple[list[str], list[Interaction], list[str]]:
        """The cluster, its slopes, and the crossed columns."""
        with_slopes = [list(group) for group, (_, slopes) in self.groups.items() if slopes]
        cluster = with_slopes[0] if with_slopes else finest([*map(list, self.groups)])
        rest = {group: own for group, own in self.groups.items() if list(group) != cluster}
        for group, (node, slopes) in rest.items():
            if slopes:
                raise self.syntax.error(node, "Only one grouping can have slopes. Write (1 | ...).")
            if len(group) > 1:
                raise self.syntax.error(
                    node, "A crossed effect takes one column. Join these into one."
                )
        slopes = self.groups[tuple(cluster)][1] if cluster else []
        return cluster, slopes, [group[0] for group in rest]

    def _expand(self, node: Node, outermost: bool = False) -> list[Interaction]:
        """Wilkinson's notation multiplied out. Only the outermost sum may hold special terms."""
        kind, error = type(node).__name__, self.syntax.error
        if kind == "Grouping":
            return self._expand(node.expression, outermost)
        if callee(node) in self.syntax.special_calls or is_binary(node, "|"):
            if not outermost:
                raise error(node, "This must stand alone between + signs, as in varying(a * b).")
            self._special(node)
            return []
        if kind in ("Literal", "Unary"):
            if getattr(node, "value", None) != 1:
                raise error(node, "The intercept is always there, and 1 is the only constant.")
            return [()]
        if is_binary(node, "**") and getattr(node.right, "value", None) in (2, 3, 4):
            base = found = self._expand(node.left)
            if len(base) == 1:
                raise error(node, "For the power of a column write I(x ** 2).")
            for _ in range(int(node.right.value) - 1):
                found = _distinct([*found, *_products(found, base)])
            return found
        if kind != "Binary":
            return [(self.syntax.expression(node, self._columns),)]
        sign = node.operator.lexeme
        left = self._expand(node.left, outermost and sign in "+-")
        right = self._expand(node.right, outermost and sign == "+")
        if sign == "-" and () not in right:
            return [term for term in left if set(term) not in map(set, right)]
        if sign not in ("+", ":", "*", "/") or len(left) * len(right) > _MOST_TERMS:
            problem = "The intercept is always there." if sign == "-" else "Put arithmetic in I()."
            raise error(node, f"This cannot be expanded into terms. {problem}")
        joined = [tuple(dict.fromkeys(itertools.chain(*left)))] if sign == "/" else left
        kept = {"+": left + right, "*": left + right, "/": left, ":": []}[sign]
        return _distinct(kept + ([] if sign == "+" else _products(joined, right)))


def _products(left: list[Interaction], right: list[Interaction]) -> list[Interaction]:
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _coded(term: Interaction, present: list[Interaction]) -> tuple[Factor, ...]:
    """R's rule: a factor drops its first level if the term without it is in the model."""
    margins = [set(), *map(set, present)]
    return tuple((own.text, set(term) - {own} not in margins) for own in term)


def read_formula(
    text: str, columns: Sequence[Hashable] | None, time: Hashable, has_trend: bool, finest: Chooser
) -> dict[str, Any]:
    """The arguments that it stands for, and the `formula` that derives their columns.

    With `has_trend` each coefficient curve already holds a straight line in time. `finest` picks
    the cluster among the groups of the random intercepts.
    """
    read = _Reader(text, columns)
    cluster, slopes, crossed = read.random_effects(finest)
    varying, random = ([own for own in _distinct(terms) if own] for terms in (read.varying, slopes))
    curves, clock = [(), *varying], (Expression("column", value=str(time)),)
    covered = [*curves, *(term + clock for term in curves if has_trend)]
    covered += [(part,) for kind, _, parts in read.calls if kind.holds_slope for part in parts]
    linear = [term for term in read.linear if set(term) not in map(set, covered)]
    offsets = [functools.reduce(_plus, read.offsets)] if read.offsets else []
    factors = [*itertools.chain(*varying, *linear, *random), *offsets]
    factors += [part for _, _, parts in read.calls for part in parts]
    expressions = {own.text: own for own in factors if own.operation != "column"}
    for own in factors:
        if expressions.get(own.text, own) != own or not own.columns:
            raise read.syntax.error(0, f"{own.text} must name one thing, made from columns.")
    found: dict[str, Any] = {**read.of_response, "cluster": cluster, "crossed": crossed}
    for called, entry in dict.fromkeys((kind, entry) for kind, entry, _ in read.calls):
        found.setdefault(called.argument, []).append(entry)
    interactions: dict[Hashable, tuple[Factor, ...]] = {}
    kinds = [("varying", varying, varying), ("linear", linear, linear + covered)]
    for kind, terms, present in [*kinds, ("random", random, random)]:
        named = {":".join(own.text for own in term): term for term in sorted(terms, key=len)}
        interactions |= {name: _coded(own, present) for name, own in named.items() if len(own) > 1}
        found[kind] = list(named)
    found["offset"] = offsets[0].text if offsets else None
    found["formula"] = Formula(text, dict(expressions.items()), interactions, has_trend)
    return found


def _plus(left: Expression, right: Expression) -> Expression:
    return Expression("+", (left, right), text=f"{left.text} + {right.text}")
