"""What `make bench` runs: splitfit and its peers side by side, as ratios from one run."""
