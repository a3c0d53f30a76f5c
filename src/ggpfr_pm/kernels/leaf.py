"""One basic kernel of an expression, tied to a model's inputs."""

from dataclasses import dataclass
from typing import Any

from ggpfr_pm.kernels.base import InputSummary, Kernel
from ggpfr_pm.parameters.parameter import Parameter
from ggpfr_pm.support.arrays import Floats, Values


@dataclass(frozen=True)
class Leaf:
    """One basic kernel in a sum or product, with its input columns and its parameters."""

    kernel: Kernel
    name: str
    columns: list[int]
    inputs: InputSummary
    parameters: list[Parameter]
    origin: Floats
    unit: Floats

    @property
    def variance(self) -> str:
        return f"{self.name}_variance"

    @property
    def pace(self) -> str | None:
        """In the recommended kernel, "slow" or "fast": the priors follow the curves' times."""
        return self.kernel._pace

    @property
    def has_loadings(self) -> bool:
        """Whether loadings set the kernel's size, so that its variance is held at 1."""
        return any(p.role == "loading" for p in self.parameters)

    def arguments(self, values: Values) -> dict[str, Any]:
        return {p.name: values[f"{self.name}_{p.name}"] for p in self.parameters}

    def points(self, inputs: Floats) -> Floats:
        """Its columns of the model's inputs, a row each, less its origin and over its unit."""
        scaled = (inputs[self.columns] - self.origin[:, None]) / self.unit[:, None]
        return self.kernel._features(scaled)
