"""The terms of the mean: their columns, parameters, priors and labels."""
