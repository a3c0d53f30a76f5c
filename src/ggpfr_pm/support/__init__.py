"""What every layer shares: errors, limits, display, and the two PyMC stacks."""
