"""A formula's text as a syntax tree, by the parser of `formulae`. Nothing is evaluated."""

import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from ggpfr_pm.data.expressions import FUNCTIONS, OPERATORS, Expression
from ggpfr_pm.support.errors import DataError, unknown

Node: TypeAlias = Any
"""Of `formulae.expr`, which has no annotations."""


class Syntax:
    """The tree of a formula, and errors that point at a part of it."""

    def __init__(self, text: str, special_calls: Sequence[str]) -> None:
        """`special_calls` are the functions that stand for whole terms, such as offset."""
        from formulae.parser import ParseError, Parser
        from formulae.scanner import ScanError, Scanner

        if not isinstance(text, str) or "~" not in text:
            raise ValueError(f"A formula is text such as 'y ~ varying(arm) + age', not {text!r}.")
        self.text, self.special_calls, scanner = text, list(special_calls), Scanner(text)
        try:
            self._tokens = scanner.scan(add_intercept=False)
        except (ScanError, IndexError, ValueError):
            if scanner.tokens and scanner.tokens[-1].kind == "EOF":
                raise self.error(text.rindex("~"), "A formula has one ~.") from None
            advice = (
                "Close every quote, write a power as **, and put an unusual name in `backticks`."
            )
            raise self.error(scanner.start, f"This cannot be read. {advice}") from None
        ends = itertools.accumulate(
            self._tokens, lambda at, own: text.index(own.lexeme, at) + len(own.lexeme), initial=0
        )
        self._ends = {id(own): end for own, end in zip(self._tokens, list(ends)[1:], strict=True)}
        parser = Parser(self._tokens)
        try:
            self.root = parser.parse()
            problem = "" if parser.at_end() else "Expected an operator such as + here."
        except ParseError as error:
            is_open = str(error).startswith("Expect")
            problem = "Expected a closing bracket here." if is_open else "Expected a term here."
        except RecursionError:
            problem = "The brackets nest too deeply."
        if problem:
            raise self.error(self._start(parser.peek()), problem)

    def _start(self, token: Node) -> int:
        return self._ends.get(id(token), 0) - len(token.lexeme)

    def _place(self, node: Node) -> int:
        for part in ("callee", "name", "operator", "expression"):
            if hasattr(node, part):
                return self._place(getattr(node, part))
        if hasattr(node, "kind"):
            return self._start(node)
        return next((self._start(t) for t in self._tokens if t.literal == node.value), 0)

    def error(self, at: int | Node, problem: str) -> ValueError:
        place = at if isinstance(at, int) else self._place(at)
        line = re.sub(r"\s", " ", self.text)
        return ValueError(f"{problem}\n    {line}\n    {' ' * max(place, 0)}^")

    def expression(
        self, node: Node, columns: Sequence[Hashable] | None, top: bool = True
    ) -> Expression:
        """A column or a transformation. Only at the `top` may it be C(...)."""
        kind = type(node).__name__

        def inner(own: Node) -> Expression:
            return self.expression(own, columns, top=False)

        if kind == "QuotedName" or (kind == "Variable" and node.level is None):
            name = node.name.lexeme if kind == "Variable" else node.expression.lexeme[1:-1]
            if columns is not None and name not in columns:
                raise DataError(str(self.error(node, unknown("column", name, columns))))
            return Expression("column", value=name, text=name)
        if kind == "Literal" and isinstance(node.value, int | float):
            return Expression("literal", value=float(node.value), text=str(node.value))
        if kind == "Grouping":
            found = inner(node.expression)
            return replace(found, text=f"({found.text})")
        if kind == "Unary":
            found, sign = inner(node.right), node.operator.lexeme
            return Expression(
                sign, (Expression("literal", value=0.0), found), text=sign + found.text
            )
        if kind == "Binary" and (sign := node.operator.lexeme) in OPERATORS:
            # This parser binds a sign tighter than a power, and powers from the left.
            if sign == "**" and (type(node.left).__name__ == "Unary" or is_binary(node.left, "**")):
                raise self.error(node, "This power is ambiguous. Add brackets, as in -(x ** 2).")
            label = getattr(node.right, "value", None)
            is_label = sign in ("==", "!=") and isinstance(label, str)
            right = Expression("literal", value=label, text=repr(label)) if is_label else None
            parts = inner(node.left), right or inner(node.right)
            return Expression(sign, parts, text=f" {sign} ".join(part.text for part in parts))
        if kind != "Call":
            raise self.error(node, "Expected a column, a number or a function of them here.")
        name, known = callee(node), [*FUNCTIONS, *["C"] * top]
        if name not in known:
            raise self.error(node, unknown("function", name, [*known, *self.special_calls * top]))
        reference = self._reference(node) if name == "C" and len(node.args) == 2 else None
        if len(node.args) != 1 + (reference is not None):
            raise self.error(node, f"{name}() takes one argument.")
        argument = inner(node.args[0])
        return Expression(name, (argument,), reference, f"{name}({argument.text})")

    def _reference(self, call: Node) -> str | float:
        given = call.args[1]
        is_named = type(given).__name__ == "Assign" and given.name.name.lexeme == "ref"
        if is_named and type(given.value).__name__ == "Literal":
            return given.value.value
        raise self.error(call, "Give the reference level as in C(arm, ref='placebo').")


def callee(node: Node) -> str | None:
    """The name that a node calls, if it is a call."""
    token = getattr(getattr(node, "callee", None), "name", None)
    return getattr(token, "lexeme", None)


def is_binary(node: Node, *signs: str) -> bool:
    return type(node).__name__ == "Binary" and node.operator.lexeme in signs
