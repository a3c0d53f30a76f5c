"""A formula's text as a syntax tree, by Lark's parser. Nothing is evaluated."""

import functools
import re
from dataclasses import dataclass
from typing import Any, cast

from ggpfr_pm.support.errors import TooLargeError
from ggpfr_pm.support.names import CONSTANTS, NAME

_GRAMMAR = r"""
    start: bar "~" bar
    ?bar: comparison | bar BAR comparison -> binary
    ?comparison: sum (COMPARE sum)*
    ?sum: product | sum SIGN product -> binary
    ?product: interaction | product TIMES interaction -> binary
    ?interaction: power | interaction COLON power -> binary
    ?power: unary | power POWER unary -> binary
    ?unary: atom | SIGN unary -> unary
    ?atom: NAME -> name | QUOTED -> name | NUMBER -> number | TEXT -> text
         | OPEN bar ")" -> group | BRACE bar "}" -> braces
         | NAME OPEN (argument ("," argument)*)? ")" -> call
    ?argument: bar | NAME "=" bar -> keyword

    BAR: "||" | "|"
    COMPARE: "==" | "!=" | "<=" | ">=" | "<" | ">"
    SIGN: "+" | "-"
    TIMES: /\*(?!\*)/ | "/"
    POWER: "**"
    COLON: ":"
    OPEN: "("
    BRACE: "{"
    QUOTED: /`[^`]*`/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
    TEXT: /"[^"]*"/ | /'[^']*'/
    %ignore /\s+/
"""
_MOST_CHARACTERS = 20_000
_ADVICE = {
    "`'\"": "Close every quote.",
    "^": "Here you write a power as **.",
    "&": "For 'and', multiply the conditions, as in I((a > 0) * (b > 0)).",
}


@dataclass(frozen=True, eq=False)
class Node:
    kind: str
    """"name", "number", "text", "group", "unary", "binary", "comparison", "call" or "keyword"."""
    value: Any
    """A name, a literal, an operator, or the operators of a comparison."""
    place: int
    """The position of the character at which an error points."""
    parts: tuple["Node", ...] = ()

    def is_binary(self, *signs: str) -> bool:
        return self.kind == "binary" and self.value in signs

    @property
    def callee(self) -> str | None:
        return self.value if self.kind == "call" else None


class _Builder:
    """Lark calls the method of each rule as it is parsed, so that no depth needs recursion."""

    def start(self, sides: list[Node]) -> list[Node]:
        return sides

    def name(self, tokens: list[Any]) -> Node:
        (token,) = tokens
        if token in CONSTANTS:
            return Node("number", CONSTANTS[token], token.start_pos)
        return Node("name", str(token).strip("`"), token.start_pos)

    def number(self, tokens: list[Any]) -> Node:
        (token,) = tokens
        is_whole = token.isdigit() and len(token) < 20
        return Node("number", int(token) if is_whole else float(token), token.start_pos)

    def text(self, tokens: list[Any]) -> Node:
        return Node("text", str(tokens[0])[1:-1], tokens[0].start_pos)

    def group(self, parts: list[Any]) -> Node:
        return Node("group", None, parts[1].place, (parts[1],))

    def braces(self, parts: list[Any]) -> Node:
        return Node("call", "I", parts[0].start_pos, (parts[1],))

    def call(self, parts: list[Any]) -> Node:
        return Node("call", str(parts[0]), parts[0].start_pos, tuple(parts[2:]))

    def keyword(self, parts: list[Any]) -> Node:
        return Node("keyword", str(parts[0]), parts[0].start_pos, (parts[1],))

    def unary(self, parts: list[Any]) -> Node:
        return Node("unary", str(parts[0]), parts[0].start_pos, (parts[1],))

    def binary(self, parts: list[Any]) -> Node:
        left, sign, right = parts
        return Node("binary", str(sign).replace("||", "|"), sign.start_pos, (left, right))

    def comparison(self, parts: list[Any]) -> Node:
        return Node("comparison", [*map(str, parts[1::2])], parts[1].start_pos, tuple(parts[::2]))


@functools.cache
def _parser() -> Any:
    import lark

    grammar, builder = f"{_GRAMMAR}\n    NAME: /{NAME}/", cast(Any, _Builder())
    return lark.Lark(grammar, parser="lalr", lexer="basic", transformer=builder)


def pointed(text: str, place: int, problem: str) -> str:
    """The message, with a caret under the formula. A long one is cut to the part around it."""
    start = max(place - 60, 0) if len(text) > 90 else 0
    line = re.sub(r"\s", " ", text[start : start + 90])
    return f"{problem}\n    {line}\n    {' ' * (place - start)}^"


def parse(text: str) -> tuple[Node, Node]:
    """The two sides of the ~."""
    import lark

    if not isinstance(text, str) or "~" not in text:
        raise ValueError(f"A formula is text such as 'y ~ varying(arm) + age', not {text!r}.")
    if len(text) > _MOST_CHARACTERS:
        raise TooLargeError(
            f"The formula has {len(text):,} characters, and the limit is {_MOST_CHARACTERS:,}. "
            "Give fewer terms, or list the columns in GGPFR(linear=...)."
        )
    try:
        left, right = _parser().parse(text)
        return left, right
    except lark.UnexpectedCharacters as error:
        place, usual = error.pos_in_stream or 0, "Put an unusual name in `backticks`."
        advice = next((x for signs, x in _ADVICE.items() if text[place] in signs), usual)
        problem = f"This cannot be read. {advice}"
    except lark.UnexpectedToken as error:
        is_end = error.token.type == "$END"
        place = len(text.rstrip()) if is_end else error.token.start_pos or 0
        if "NUMBER" in error.expected:
            problem = "Expected a term here."
        elif error.token == "~":
            problem = "A formula has one ~, outside all brackets."
        elif is_end:
            problem = "Expected a closing bracket here."
        else:
            problem = "Expected an operator such as + here. Put a name with spaces in `backticks`."
    raise ValueError(pointed(text, place, problem))
