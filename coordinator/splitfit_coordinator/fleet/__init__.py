"""Jobs on fleets: who is live, sweeps and their sums, keepers and published models."""
