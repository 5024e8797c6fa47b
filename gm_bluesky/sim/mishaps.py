"""What can go wrong with the simulated instruments. docs/instruments.md explains each setting."""

from collections.abc import Sequence

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gm_bluesky._util.wording import suggest
from gm_bluesky.errors import InputError
from gm_bluesky.sim.settings import NonNegative, Number, Positive


class Mishaps(BaseModel):
    """Those of one mirror befall the second, and those of one meter the last."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    # Of every instrument's link. Replies and commands are counted from 1 on each instrument.
    boot_time: NonNegative = 0.0
    pause: NonNegative = 0.0
    local: bool = False
    doubled_reply: Number | None = None
    unasked_reply: Number | None = None
    missed_reply: Number | None = None
    late_reply: Number | None = None
    lateness: NonNegative = 6.0
    hang_up: Number | None = None
    decimal_comma: bool = False

    # Of the sources
    select: bool = False
    readback_offset: float = 0.0
    readback_step: NonNegative = 0.0
    readback_floor: float | None = None
    compliance: float | None = None
    tripped: bool = False

    # Of the meters
    fields: bool = False
    autorange: bool = False
    overload: int = Field(default=0, ge=-1, le=1)
    frozen: Number | None = None
    unit: Positive = 1.0


def read_mishaps(words: Sequence[str]) -> Mishaps:
    """From words such as `pause=0.02`. A name alone turns that mishap on."""
    given = {name: value or "1" for name, _, value in (word.partition("=") for word in words)}
    for name in given.keys() - (known := Mishaps.model_fields.keys()):
        hint = suggest(name, known) or f"Give one of {', '.join(known)}."
        raise InputError(f"{name!r:.40} is no mishap. {hint}")
    try:
        return Mishaps.model_validate(given)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"Mishap {fault['loc'][0]}: {fault['msg'].lower()}.") from None
