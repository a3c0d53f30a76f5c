"""Posterior draws without MCMC, and their form for ArviZ and PyMC."""
