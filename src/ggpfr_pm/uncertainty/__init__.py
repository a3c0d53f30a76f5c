"""The uncertainty of the estimates, which every table, band and p-value reads."""
