"""The search for the parameters, and their uncertainty."""
