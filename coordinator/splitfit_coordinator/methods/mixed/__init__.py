"""A random intercept for groups within sites, by Newton's method on the sites' sums."""
