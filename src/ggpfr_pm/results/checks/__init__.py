"""Whether the approximation is accurate, and whether the model suits the data."""
