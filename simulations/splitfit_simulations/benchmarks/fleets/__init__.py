"""Benchmarks of fleets of devices."""
