"""A linear model at one site: losses, design matrices and x-updates, on NumPy or torch."""
