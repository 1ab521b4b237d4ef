"""Cox's partial likelihood at a site. Sums over risk sets are NumPy's on any back end."""
