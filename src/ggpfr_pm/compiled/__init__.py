"""Numba routines. Their disk cache follows each routine's own file only: see docs/architecture.md."""
