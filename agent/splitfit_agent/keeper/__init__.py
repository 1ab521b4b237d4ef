"""A keeper: it opens the sum of a fleet's sweep, and nothing smaller. It needs no data."""
