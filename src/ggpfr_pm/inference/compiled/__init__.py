"""Ragged linear algebra in Numba. It knows no family and no kernel, so it compiles once."""
