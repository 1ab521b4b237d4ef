"""A device's half of a fleet's fit. Its steps keep no state, and give whole pulls."""
