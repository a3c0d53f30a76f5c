"""Numba routines. Before editing them, read docs/architecture.md on their disk cache."""
