"""What can go wrong with a search, and the warnings about it."""
