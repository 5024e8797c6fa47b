"""Searches that need no model: the paper's two methods, and peaking one phase shifter at a time."""
