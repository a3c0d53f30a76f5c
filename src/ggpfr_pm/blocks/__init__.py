"""A table as arrays, cut into independent blocks and packed into chunks."""
