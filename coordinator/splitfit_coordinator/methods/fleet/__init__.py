"""A linear model on a fleet: Newton steps on a running sum of the devices' pulls."""
