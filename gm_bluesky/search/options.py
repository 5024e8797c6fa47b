"""What a search is told besides its bench. Imports nothing heavy.

The plans, the commands, the queue and the bench file take their defaults and ranges from here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    from gm_bluesky._util.arrays import Floats

#: The least and the most of each option that is a whole number.
RANGES = {
    "seed": (0, 2**63 - 1),
    "verify": (1, 1_000_000),
    "starts": (1, 1000),
    "iterations": (1, 100_000),
    "agree": (0, 1000),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """What all searches take. A run stores its options as ``gm.search``."""

    #: The name under which a run stores them.
    kind: ClassVar[str]
    #: Of every random choice. None draws one, which the plans do before they record it.
    seed: int | None = None

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """From a plan's arguments or a run's settings, which may hold other keys too."""
        return cls(**{name: data[name] for name in cls.names() if name in data})

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe copy."""
        return {name: v.tolist() if hasattr(v, "tolist") else v for name, v in asdict(self).items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchOptions(Options):
    """What the searches for new codewords take."""

    #: How much hysteresis is reset before a reading: a key of `APPROACHES`.
    approach: str = "auto"
    #: For GBNM: the most starts for each port.
    starts: int = 12
    #: For GBNM: the most iterations of each start.
    iterations: int = 100
    #: For GBNM: stop once this many starts agree. 0 runs them all.
    agree: int = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class VerifyOptions(Options):
    """What the searches that measure a codebook take."""

    #: How many codewords to measure, drawn at random. None, or as many as there are, measures all.
    verify: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions(VerifyOptions):
    """What the searches that fit a model take."""

    #: Each phase shifter's V2π, roughly. None has it measured.
    volts_per_turn: Floats | None = None

    def __post_init__(self) -> None:
        import numpy as np

        if self.volts_per_turn is not None:
            object.__setattr__(self, "volts_per_turn", np.array(self.volts_per_turn, dtype=float))


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnOptions(SearchOptions, FitOptions):
    """Those of `learn_codebook`."""

    kind = "learn"
    #: A key of `METHODS`.
    method: str = "fit"
    #: The butterfly's port mapping. None takes the previous codebook's, and {} forbids any.
    wiring: dict[str, list[int]] | None = None
    #: Why the port mapping that the user gave cannot be used; empty if it can.
    wiring_fault: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class TuneOptions(FitOptions):
    """Those of `tune_circuit`."""

    kind = "tune"
    #: As `Circuit.to_dict` gives it.
    circuit: dict[str, Any]
    #: The transmitter's words, as `model.code.stored_code` gives them.
    code: str | dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class LockOptions(Options):
    """What the phase locks take."""

    #: Pairs of readings in a batch, from which the setpoint is corrected once.
    pairs: int = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class HoldTuningOptions(LockOptions):
    """Those of `hold_tuning`."""

    kind = "hold tuning"


@dataclass(frozen=True, eq=False, kw_only=True)
class GbnmOptions(SearchOptions):
    """Those of `gbnm_search`."""

    kind = "gbnm"
    #: The port to light, from 1.
    port: int
    #: The ``centre`` and the ``radius``, in volts, of a sphere in which the codeword must lie.
    sphere: dict[str, Any] | None = None
    #: How many further constraints were given as functions, which no run can store.
    constraints: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckOptions(VerifyOptions):
    """Those of `check_codebook`."""

    kind = "check"
    #: The least power fraction that is ok. None allows a little less than was calibrated.
    threshold: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class HoldOptions(LockOptions):
    """Those of `hold_codeword`."""

    kind = "hold"
    #: The port to keep lit, from 1.
    port: int
