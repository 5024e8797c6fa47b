"""Small helpers that know nothing of optics or of Bluesky runs."""
