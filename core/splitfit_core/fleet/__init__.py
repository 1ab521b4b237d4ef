"""What devices, keepers and the coordinator agree on in a fleet's job."""
