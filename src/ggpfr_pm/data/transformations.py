"""From a part of a formula's tree to the column or the transformation that it means."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from ggpfr_pm.data.expressions import AS_STORED, CURVE_MEAN, FUNCTIONS, OPERATORS, Expression
from ggpfr_pm.data.parsing import Node, pointed
from ggpfr_pm.support.errors import DataError, TooLargeError, unknown

MOST_DEPTH = 100


@dataclass(frozen=True)
class Syntax:
    """What is known while a formula is read."""

    text: str
    columns: Sequence[Hashable] | None
    special_calls: Sequence[str]
    """The functions that stand for whole terms, such as offset."""

    def error(self, at: Node, problem: str) -> ValueError:
        return ValueError(pointed(self.text, at.place, problem))

    def check_depth(self, node: Node, depth: int) -> None:
        if depth > MOST_DEPTH:
            problem = (
                f"This nests more than {MOST_DEPTH} deep, which is the limit. Drop brackets, or "
                "compute that part as a column of the table."
            )
            raise TooLargeError(pointed(self.text, node.place, problem))

    def expression(self, node: Node, top: bool = True, depth: int = 0) -> Expression:
        """Only at the `top`, or straight inside curve_mean(), may it be C(...)."""
        self.check_depth(node, depth)
        inner = functools.partial(self.expression, top=False, depth=depth + 1)
        if node.kind == "name":
            if self.columns is not None and node.value not in self.columns:
                problem = unknown("column", node.value, self.columns)
                raise DataError(pointed(self.text, node.place, problem))
            return Expression("column", value=node.value, text=node.value)
        if node.kind == "number":
            return Expression("literal", value=float(node.value), text=str(node.value))
        if node.kind == "group":
            found = inner(node.parts[0])
            return replace(found, text=f"({found.text})")
        if node.kind == "unary":
            zero, found = Expression("literal", value=0.0), inner(node.parts[0])
            return Expression(node.value, (zero, found), text=node.value + found.text)
        if node.kind == "comparison":
            return self._comparison(node, depth)
        if node.is_binary(*OPERATORS):
            # Other languages bind a power tighter than a sign, and powers from the right.
            if node.value == "**" and (
                node.parts[0].kind == "unary" or node.parts[0].is_binary("**")
            ):
                raise self.error(node, "This power is ambiguous. Add brackets, as in -(x ** 2).")
            return _joined(node.value, *map(inner, node.parts))
        if node.kind != "call":
            raise self.error(node, "Expected a column, a number or a function of them here.")
        name, known = node.value, [*FUNCTIONS, *["C"] * top]
        if name == "factor":
            raise self.error(node, "There is no function 'factor'. To read labels, write C().")
        if name not in known:
            raise self.error(
                node, unknown("function", name, [*known, *list(self.special_calls) * top])
            )
        reference = self._reference(node) if name == "C" and len(node.parts) == 2 else None
        if len(node.parts) != 1 + (reference is not None):
            raise self.error(node, f"{name}() takes one argument.")
        argument = self.expression(node.parts[0], name == CURVE_MEAN, depth + 1)
        return Expression(name, (argument,), reference, f"{name}({argument.text})")

    def _comparison(self, node: Node, depth: int) -> Expression:
        self.check_depth(node, depth := depth + len(node.value))
        if any(part.kind == "text" for part in node.parts):
            label, other = sorted(node.parts, key=lambda part: part.kind != "text")[:2]
            if node.value not in (["=="], ["!="]) or other.kind == "text":
                raise self.error(node, "Compare a label with one column, by == or !=.")
            literal = Expression("literal", value=label.value, text=repr(label.value))
            return _joined(node.value[0], self.expression(other, False, depth), literal)
        parts = [self.expression(part, False, depth) for part in node.parts]
        return self._chain(node.value, parts)

    def _chain(self, signs: list[str], parts: list[Expression]) -> Expression:
        """A chain such as 0 < x < 1 holds where each of its links does."""
        pairs = zip(signs, itertools.pairwise(parts), strict=True)
        links = [replace(_joined(sign, *pair), value=AS_STORED) for sign, pair in pairs]
        all_hold = from_left(["*"] * (len(links) - 1), links)
        return replace(all_hold, text=from_left(signs, parts).text)

    def _reference(self, call: Node) -> str | float:
        given = call.parts[1]
        if given.kind == "keyword" and given.value == "ref":
            (level,) = given.parts
            if level.kind in ("number", "text"):
                return level.value
            if level.kind == "unary" and level.parts[0].kind == "number":
                return level.parts[0].value * (-1 if level.value == "-" else 1)
        raise self.error(call, "Give the reference level as in C(arm, ref='placebo').")


def _joined(sign: str, left: Expression, right: Expression) -> Expression:
    return Expression(sign, (left, right), text=f"{left.text} {sign} {right.text}")


def from_left(signs: Sequence[str], parts: Sequence[Expression]) -> Expression:
    """The parts joined by these operators, as in (a + b) + c."""
    whole = parts[0]
    for sign, part in zip(signs, parts[1:], strict=True):
        whole = _joined(sign, whole, part)
    return whole
