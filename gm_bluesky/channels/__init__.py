"""Any devices as one row of channels, with their limits."""
