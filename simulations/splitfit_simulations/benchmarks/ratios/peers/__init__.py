"""Scripts for the peers' own environment. None imports splitfit, and each prints one JSON line."""
