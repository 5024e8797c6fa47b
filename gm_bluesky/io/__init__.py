"""Reads the measurement files and spreadsheets that users bring. Needs no catalog."""
