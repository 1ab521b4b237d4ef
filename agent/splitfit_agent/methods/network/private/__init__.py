"""Training with differential privacy: DP-SGD for a row, and clipped moves for a device."""
