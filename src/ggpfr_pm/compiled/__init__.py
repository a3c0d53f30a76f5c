"""Numba routines. A change to any of these files renews the disk cache of all."""
