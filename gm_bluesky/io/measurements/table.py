"""What every format is read into, and the limits that all of them share."""

from collections import Counter
from dataclasses import dataclass, field

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.files import LARGEST_BYTES, FilePath
from gm_bluesky.errors import InputError

ROLES = ("volts", "powers")


@dataclass(frozen=True)
class Request:
    """The arguments of `read_measurements`."""

    path: FilePath
    volts: str | None
    powers: str | None
    decimal: str | None
    sheet: str | None
    readout: str | None
    max_values: int | None

    def check_values(self, count: int) -> None:
        """Refuse a file that has so many volts and powers."""
        if self.max_values is not None and count > self.max_values:
            raise InputError(
                f"{self.path} holds over {self.max_values:,} values, the most that a fit takes. "
                "Give fewer readings: a few for each phase shifter are enough."
            )

    def check_unpacked(self, size: int) -> None:
        """Refuse a file that would unpack to so many bytes."""
        if size > LARGEST_BYTES:
            raise InputError(
                f"{self.path} unpacks to over {LARGEST_BYTES // 10**6} MB, the limit. "
                "Save the volts and powers alone, or fewer readings."
            )


@dataclass(frozen=True)
class Choice:
    """The positions of the columns that play each role, in the order of the mirrors and ports."""

    volts: list[int]
    powers: list[int]
    warnings: list[str] = field(default_factory=list)

    @property
    def both(self) -> list[int]:
        return self.volts + self.powers


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, as they stand in it."""

    names: list[str]  # of all columns
    choice: Choice
    values: Floats  # a column for each of `choice.both`
    units: dict[int, str]  # by position, where the file states one
    left_out: list[str]  # the other columns of numbers
    remarks: list[str]  # the text around the table
    dropped: Counter[str]  # rows, by the reason
    approached: Bools  # for each reading
