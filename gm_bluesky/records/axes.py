"""The names of the axes, and the units, of the fields that the plans record."""

from typing import Any

PORT, SHIFTER = "port", "shifter"
_DRIVE = "the shifters' own unit"

# In a codebook's stream, `port` is the field that says whose codeword a row is.
_FIELDS = {
    "gm_volts": (SHIFTER, _DRIVE),
    "gm_powers": (PORT, ""),
    "gm_shares": (PORT, ""),
    "gm_time": ("", "s"),
    "volts": (SHIFTER, _DRIVE),
    "phases": (SHIFTER, "rad"),
    "crosstalk": ("detector", ""),
    "matrix_real": (SHIFTER, ""),
    "matrix_imag": (SHIFTER, ""),
    "levels": (PORT, ""),
}


def described(field: str, drive_unit: str) -> dict[str, Any]:
    """What a field's data key says of it beyond its type and shape."""
    axis, unit = _FIELDS.get(field, ("", ""))
    told = {"dims": [axis] if axis else None, "units": drive_unit if unit == _DRIVE else unit}
    return {key: value for key, value in told.items() if value}
