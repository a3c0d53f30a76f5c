"""Fits and posteriors, and all that is computed from them."""
