"""The site's half of `splitfit evaluate`."""
