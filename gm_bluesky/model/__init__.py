"""The forward model of a bench: from the drive of its phase shifters to its readings."""
