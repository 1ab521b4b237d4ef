"""The methods on a grid of times: survival curves, and Cox's model with a shared baseline."""
