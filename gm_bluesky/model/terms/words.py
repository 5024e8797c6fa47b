"""What commands and reports call each term of a model, and what it stands for."""

#: A term's stored name -> its name in the field's words, and its meaning.
TERM_WORDS = {
    "curve": ("nonlinearity", "the phase departs from its ideal dependence on the drive"),
    "hysteresis": ("hysteresis", "the phase depends on where the drive has been before"),
    "branch": ("hysteresis correction", "for the branch of the loop on which the codewords lie"),
    "origin": ("phase origin", "the drive from which the phase is counted"),
    "gain": ("gain", "each phase shifter has a V2π of its own"),
    "crosstalk": ("crosstalk", "each phase shifter also changes the phase of other inputs"),
    "drift": ("drift", "the input phases wander slowly during the run"),
    "jump": ("phase jump", "the input phases change suddenly, as from a mode hop or a knock"),
    "vibration": ("vibration", "one mechanical mode shakes all the input phases together"),
    "floor": ("background", "light that does not interfere, and each detector's dark offset"),
    "laser": ("laser noise", "the laser's power varies from one reading to the next"),
    "room light": ("room light", "the background changes suddenly, as when a lamp is switched on"),
    "saturation": ("saturation", "the detectors read too little at high power"),
}


def term_words(name: str) -> tuple[str, str]:
    """A term that is not in the table keeps its stored name."""
    return TERM_WORDS.get(name, (name, "a further term of the model"))
