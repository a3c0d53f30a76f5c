"""One layout for every repr, in text and in HTML. All that users wrote is escaped."""

import re
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

_SPELLINGS = {"β": "beta", "γ": "gamma", "η": "eta", "τ": "tau", "→": "->", "≤": "<=", "≥": ">="}
# Within a word, such as a user's "β-blocker", a letter is no symbol of ours.
_SYMBOL = re.compile(rf"(?<![\w-])[{''.join(_SPELLINGS)}](?![\w-])")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _printable(text: str) -> str:
    """Spell out our symbols, which Windows' code pages lack, and escape what stdout cannot take."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    spelt = _SYMBOL.sub(lambda found: _SPELLINGS[found[0]], text)
    return spelt.encode(encoding, "backslashreplace").decode(encoding)


def _printable_label(label: object) -> object:
    return _printable(label) if isinstance(label, str) else label


def _as_text(table: pd.DataFrame | None) -> Iterator[str]:
    if table is not None and len(table):
        # The labels change first, so that the columns stay in line.
        table = table.rename(index=_printable_label, columns=_printable_label)
        yield table.to_string(float_format=number, max_rows=30, na_rep="")


def _as_html(table: pd.DataFrame | None) -> Iterator[str]:
    if table is not None and len(table):
        yield table.to_html(float_format=number, max_rows=30, border=0, na_rep="")


@dataclass(frozen=True)
class Card:
    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    lead: pd.DataFrame | None = None
    """A table that comes before the facts."""

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, *(f"{text}\n" for text in _as_text(self.lead))]
        lines += [f"  {key:<{width}}  {fact}" for key, fact in self.facts.items()]
        lines += [f"\n{text}" for text in _as_text(self.table)]
        lines += [f"\n{textwrap.fill(note, 96)}" for note in self.notes]
        return _printable("\n".join(lines))

    def html(self) -> str:
        cell = 'style="text-align:left;padding:1px 8px"'
        facts = "".join(
            f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(fact)}</td></tr>"
            for key, fact in self.facts.items()
        )
        parts = [f"<strong>{escape(self.title)}</strong>", *_as_html(self.lead)]
        parts += [f"<table>{facts}</table>", *_as_html(self.table)]
        parts += [f'<p style="max-width:48em">{escape(note)}</p>' for note in self.notes]
        # These classes keep Jupyter from reading a $ in a label as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed(ABC):
    """An immutable object with a card."""

    @abstractmethod
    def _card(self) -> Card: ...

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A {type(self).__name__} cannot be changed. Make a new one.")
        super().__setattr__(name, value)
