"""First guesses for each kind of network. A good one is what avoids the false minima."""
