"""Parameters: their roles and ranges, their map to the real line, and their priors."""
