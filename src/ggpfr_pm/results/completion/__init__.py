"""Averages that rest on the table's curves.

Each curve is completed where it was not seen (`cells.py`). The model's mean for a new curve is then
corrected until it agrees with those curves (`design.py`, `equations.py`). The `Correction` carries
its errors, from each block's influence (`of_fit.py`) or from a posterior's draws (`of_draws.py`).
"""
