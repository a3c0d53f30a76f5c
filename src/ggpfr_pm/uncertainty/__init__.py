"""The uncertainty of the parameters, which every table, band and p-value reads.

The one entry is a result's `Uncertainty` (`base.py`): `NormalUncertainty` or `RobustUncertainty`
for a fit, and `DrawnUncertainty` for a posterior.
"""
