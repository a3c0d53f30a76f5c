"""One of the responses whose rows a model stacks. A hurdle has two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

Alone = TypeVar("Alone")


@dataclass(frozen=True)
class Part(Generic[Alone]):
    problem: Alone
    """Its model if it were alone."""
    label: str
    prefix: str
    """Of its parameters' names in the whole model."""
    names: Mapping[str, str]
    """Each of its parameters' names in the whole model."""
    rows: slice
    """Its fitted rows among all."""
    observed: str
    dim: str
    """The name of its responses in PyMC and ArviZ, and that of their dimension."""
