"""Special functions, roots and the Gaussian mechanism's accounts. None of it needs SciPy."""
