"""From readings to a model: the fit, where it starts, and how far it can be trusted."""
