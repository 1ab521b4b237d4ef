"""A device of a fleet: its answers to sweeps, its pulls and its model."""
