"""From a table to numbers: reading, checking and coding it."""
