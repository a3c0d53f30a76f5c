"""Predictions and simulations of old and new curves."""
