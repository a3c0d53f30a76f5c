"""Two real tables, and generators for the paper's simulation designs."""

from ggpfr_pm.datasets.activity import load_activity
from ggpfr_pm.datasets.designs import (
    simulate_binary,
    simulate_chebyshev,
    simulate_ordinal,
    simulate_standing_up,
)
from ggpfr_pm.datasets.pbc import load_pbc

__all__ = [
    "load_activity",
    "load_pbc",
    "simulate_binary",
    "simulate_chebyshev",
    "simulate_ordinal",
    "simulate_standing_up",
]
