"""Names for the array types that pass between the layers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]
Labels: TypeAlias = NDArray[Any]
Tensor: TypeAlias = Any
"""A PyTensor variable. PyTensor is imported only when a graph is built."""
Values: TypeAlias = Mapping[str, Any]
"""Parameter name -> value, in the data's units."""
