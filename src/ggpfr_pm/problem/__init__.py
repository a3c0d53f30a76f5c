"""A specification together with its table: default priors, names and description."""
