"""Bench files, the session, the queue and the command line: the only layer that wires."""
