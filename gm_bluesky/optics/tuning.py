"""The result of tuning a circuit: one drive for each phase shifter, which sorts every word."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Bools, Complexes, Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky._util.versions import check_version
from gm_bluesky._util.wording import aligned, counted, percent, verdict
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.circuit import Circuit, Numbers
from gm_bluesky.model.code import stored_code, words_of
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.circuit_model import CircuitModel

TUNING_FORMAT = 1
_ARRAYS = ("volts", "ports", "shares", "crosstalk", "before", "limits", "window", "volts_per_turn")
_PLAIN = ("ok", "reason", "actuator", "readout", "readings", "uid", "note")
_SHOWN_WORDS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """A setting of a circuit's phase shifters that sends each word to a port of its own.

    Words and ports count from 1: word 1 is row 0.

    Attributes
    ----------
    volts : one drive for each shifter, to be set with `apply_tuning`.
    ports : the port that each word reaches.
    shares : each word's power fraction at its port, 0 to 1.
    ok, reason : False, with the cause, where the result could not be verified.
    circuit, code : what was tuned, and the words as complex fields (words x inputs).
    crosstalk : words x ports: the power fractions with the tuning applied.
    before : the same as the model predicts it at rest, or for the earlier tuning if there was one.
    measured : for each word, True if its row was measured and False if it is only predicted.
    limits : 2 x shifters, the low and the high drive of each.
    window : likewise, for piezos: the span that they go round on their way to ``volts``.
    actuator, readout : the kinds of phase shifter and of detector.
    power_cap : the most electrical power that the heaters were allowed together, if any.
    volts_per_turn : each shifter's V2π, as fitted.
    model : what was fitted, for `hold_tuning` and for tuning again. Its insides may change.
    readings, uid : its cost, and its run.
    note : what else is worth knowing of how it was found.
    """

    volts: Floats
    ports: Numbers
    shares: Floats
    ok: bool = True
    reason: str = ""
    _: KW_ONLY
    circuit: Circuit
    code: Complexes
    crosstalk: Floats | None = None
    before: Floats | None = None
    measured: Bools = field(default_factory=lambda: np.array(True))
    limits: Floats | None = None
    window: Floats | None = None
    actuator: str = "heater"
    readout: str = "power"
    power_cap: PowerCap | None = None
    volts_per_turn: Floats | None = None
    model: CircuitModel | None = None
    readings: int = 0
    uid: str | None = None
    note: str = ""

    def __post_init__(self) -> None:
        size, shifters = self.circuit.waveguides, self.circuit.shifters
        object.__setattr__(self, "code", words_of(self.code, size))
        words, table, pair = len(self.code), (len(self.code), size), (2, shifters)
        shapes = ((shifters,), (words,), (words,), table, table, pair, pair, (shifters,))
        for place, (name, shape) in enumerate(zip(_ARRAYS, shapes, strict=True)):
            if getattr(self, name) is not None or place < 3:
                object.__setattr__(self, name, _checked(name, getattr(self, name), shape))
        if len(set(self.ports.tolist()) & set(range(1, size + 1))) != words:
            raise InputError(f"A tuning's ports must all differ, and lie from 1 to {size}.")
        measured = np.full(words, self.measured) if np.ndim(self.measured) == 0 else self.measured
        object.__setattr__(self, "measured", _checked("measured", measured, (words,)) != 0)
        object.__setattr__(self, "ports", self.ports.astype(np.intp))
        object.__setattr__(self, "ok", bool(self.ok))
        chosen("A tuning's actuator", self.actuator, ACTUATORS)
        chosen("A tuning's readout", self.readout, READOUTS)

    @property
    def approach(self) -> str:
        """How ``volts`` is reached, in the words of `Codebook.approach`."""
        return "direct" if self.window is None else "window"

    @property
    def splitting(self) -> Floats | None:
        """The fraction of its power that each coupler sends across, in the elements' order."""
        return None if self.model is None else self.model.splitting

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe, versioned copy."""
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "measured")}
        return {
            "format": TUNING_FORMAT,
            **{name: getattr(self, name) for name in _PLAIN},
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            "power_cap": self.power_cap and self.power_cap.to_dict(),
            "code": stored_code(self.code),
            "circuit": self.circuit.to_dict(),
            "model": self.model and self.model.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Tuning":
        """The inverse of `to_dict`."""
        check_version(data, "tuning", TUNING_FORMAT)
        for name in ("circuit", "code", "volts", "ports", "shares"):
            if data.get(name) is None:
                raise InputError(f"The tuning has no {name!r}; export it again.")
        circuit = Circuit.from_dict(data["circuit"])
        drawn = circuit, words_of(data["code"], circuit.waveguides)
        try:
            cap = PowerCap.from_dict(data["power_cap"]) if data.get("power_cap") else None
            model = CircuitModel.from_dict(data["model"], *drawn) if data.get("model") else None
        except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"The tuning's model or power cap is damaged ({error!r:.80}); export it again."
            ) from error
        names = (*_ARRAYS, *_PLAIN, "measured", "code")
        given = {name: data[name] for name in names if name in data}
        return cls(**given, circuit=circuit, model=model, power_cap=cap)

    def __repr__(self) -> str:
        words, shifters = counted(len(self.ports), "word"), counted(len(self.volts), "shifter")
        parts = [words, shifters, counted(self.readings, "reading") if self.readings else ""]
        parts += [f"run {self.uid[:8]}"] if self.uid else []
        rows = [["word", "port", "power fraction"]]
        for word in np.sort(np.argsort(self.shares, kind="stable")[:_SHOWN_WORDS]):
            rows.append([str(word + 1), str(self.ports[word]), fraction_text(self, word)])
        cut = f"Showing the {_SHOWN_WORDS} worst words; .ports and .shares hold all."
        notes = f"{cut * (len(self.ports) > _SHOWN_WORDS)} {self.note}".strip()
        title = f"Tuning ({', '.join(filter(None, parts))}): {verdict(self.ok, self.reason)}"
        return "\n".join(filter(None, [title, aligned(rows, right=True), notes]))


def fraction_text(tuning: Tuning, word: int) -> str:
    """The power fraction of a word, counted from 0."""
    return percent(tuning.shares[word]) + " (predicted)" * (not tuning.measured[word])


def _checked(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"This tuning's {name} must be finite numbers, of the shape {shape}.")
    return array
