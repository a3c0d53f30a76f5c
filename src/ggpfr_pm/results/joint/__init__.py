"""Results of several responses and of hurdles: the whole, and each response by itself."""
