"""Codebooks, tunings, models, readings and whole runs as files."""
