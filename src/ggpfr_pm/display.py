"""One layout for every repr, in text and in HTML. All that users wrote is escaped."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


@dataclass(frozen=True)
class Card:
    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame | None = None
    notes: Sequence[str] = ()

    def text(self) -> str:
        width = max(map(len, self.facts), default=0)
        lines = [self.title, *(f"  {key:<{width}}  {fact}" for key, fact in self.facts.items())]
        if self.table is not None and len(self.table):
            lines += ["", self.table.to_string(float_format=number, max_rows=30)]
        return "\n".join([*lines, *(f"\n{textwrap.fill(note, 96)}" for note in self.notes)])

    def html(self) -> str:
        cell = 'style="text-align:left;padding:1px 8px"'
        facts = "".join(
            f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(fact)}</td></tr>"
            for key, fact in self.facts.items()
        )
        parts = [f"<strong>{escape(self.title)}</strong>", f"<table>{facts}</table>"]
        if self.table is not None and len(self.table):
            parts.append(self.table.to_html(float_format=number, max_rows=30, border=0))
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
