"""A site's half of the methods on a grid of times: survival curves and a shared baseline."""
