"""The result of a calibration: one set of mirror voltages for each port."""

import html
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gm_bluesky._util.arrays import TURN, Bools, Floats, wrap
from gm_bluesky._util.choices import Unstated, chosen, is_stated
from gm_bluesky._util.versions import check_version
from gm_bluesky._util.wording import aligned, percent, verdict
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR
from gm_bluesky.model.bench import BenchDescription
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.readouts import DEFAULT_READOUT, READOUTS
from gm_bluesky.optics.model import TransferModel

if TYPE_CHECKING:
    import xarray

CODEBOOK_FORMAT = 3
ONE_DETECTOR = (
    "A power fraction needs two or more detectors, so this is the power, in the detector's units."
)
_BEST = (
    "Best: the most that any phases give, by the fit. Stray light and uneven couplers take the "
    "rest."
)
_PER_PORT = ("shares", "share_errors", "calibrated_shares")
_ARRAYS = ("volts", *_PER_PORT, "crosstalk", "limits", "volts_per_turn", "window")
_CHOICES = ("actuator", "readout", "approach")
_POWERS = ("power", "calibrated_power")
_PLAIN = ("ok", "reason", "method", "uid", "wiring", "note")
_DEFAULT_APPROACH = Unstated("full")
_SHOWN_MIRRORS = 8
_SHOWN_PORTS = 16
_MANY_PORTS = 128  # With more, the best phases take seconds, and the brightest stand in for them.


@dataclass(frozen=True, eq=False, repr=False)
class Codebook:
    """Codewords in volts. Ports count from 1: ``port=1`` is row 0.

    Attributes
    ----------
    volts : ports x phase shifters, to be reached with `apply_codeword`.
    shares : each port's power fraction with its codeword applied, 0 to 1.
    measured : for each port, True if its power fraction was measured and False if it is only
        predicted.
    share_errors : one standard deviation of each power fraction, where photons were counted.
    ok, reason : False, with the cause, where the result could not be verified.
    crosstalk : ``crosstalk[p, d]`` is the power fraction at detector d with codeword p.
    approach : how a codeword is reached. "full" is by the high and then the low limit, "window"
        is by those and then twice round the span of volts in `window`, and "direct" is straight.
    limits, window : 2 x phase shifters, the low and the high volts of each.
    actuator, readout : the kinds of phase shifter and of detector. Where these and the approach
        are left out, the bench that the codebook is used on decides them.
    power_cap : the most electrical power that the heaters were allowed together, if any.
    wiring : the port mapping: the waveguide of each shifter and port, given or found; None for
        other devices.
    note : what else is worth knowing of how it was learned.
    volts_per_turn : V2π of each phase shifter, as measured; negative for one known to be reversed.
    model : the fitted `TransferModel`, if the method made one.
    method, readings, uid : how it was learned, at what cost, and in which run.
    power : the total light during verification, in the detectors' units, but never in dB.
    calibrated_shares, calibrated_power : after a check, what the calibration had measured. Later
        checks and phase locks compare with these.
    """

    volts: Floats
    shares: Floats
    ok: bool = True
    reason: str = ""
    _: KW_ONLY
    crosstalk: Floats | None = None
    limits: Floats | None = None
    volts_per_turn: Floats | None = None
    model: TransferModel | None = None
    method: str = ""
    readings: int = 0
    power: float | None = None
    uid: str | None = None
    actuator: str = DEFAULT_ACTUATOR
    readout: str = DEFAULT_READOUT
    approach: str = _DEFAULT_APPROACH
    window: Floats | None = None
    wiring: dict[str, list[int]] | None = None
    measured: Bools = field(default_factory=lambda: np.array(True))
    share_errors: Floats | None = None
    note: str = ""
    power_cap: PowerCap | None = None
    calibrated_shares: Floats | None = None
    calibrated_power: float | None = None

    def __post_init__(self) -> None:
        volts = _finite("volts", self.volts)
        if volts.ndim != 2 or not volts.size:
            raise InputError(
                f"A codebook's volts must be ports x phase shifters, not {volts.shape}."
            )
        ports, mirrors = volts.shape
        pair = (2, mirrors)
        shapes = (volts.shape, *[(ports,)] * len(_PER_PORT), (ports, ports), pair, (mirrors,), pair)
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            if getattr(self, name) is None and name != "shares":
                continue
            array = _finite(name, getattr(self, name))
            if array.shape != shape:
                raise InputError(
                    f"A codebook of {ports} ports and {mirrors} phase shifters needs {name} of "
                    f"shape {shape}, not {array.shape}."
                )
            object.__setattr__(self, name, array)
        for name in _POWERS:
            if (power := getattr(self, name)) is not None and _finite(name, power).ndim:
                raise InputError(f"A codebook's {name} must be one number.")
        if self.model is not None and self.model.matrix.shape != volts.shape:
            raise InputError(
                f"The codebook's model is not {ports} ports x {mirrors} phase shifters."
            )
        object.__setattr__(self, "ok", bool(self.ok))
        measured = _finite("measured", self.measured) != 0
        if measured.shape not in ((), (ports,)):
            raise InputError(f"A codebook's measured must be True or False for {ports} ports.")
        object.__setattr__(self, "measured", np.broadcast_to(measured, ports).copy())
        if self.model is not None and not is_stated(self.actuator):
            object.__setattr__(self, "actuator", self.model.actuator)
        actuator = chosen("A codebook's actuator", self.actuator, ACTUATORS)
        if is_stated(self.actuator) and not is_stated(self.approach):
            object.__setattr__(self, "approach", actuator.usual_approach)
        chosen("A codebook's readout", self.readout, READOUTS)
        chosen("A codebook's approach", self.approach, dict.fromkeys(("full", "window", "direct")))
        if (self.approach == "window") != (self.window is not None):
            raise InputError("A codebook has a `window` if and only if its approach is 'window'.")

    @property
    def bench(self) -> BenchDescription:
        """The bench that it was learned on. Limits that it does not know are infinite."""
        ports, mirrors = self.volts.shape
        limits = (
            np.outer([-np.inf, np.inf], np.ones(mirrors)) if self.limits is None else self.limits
        )
        kinds = ACTUATORS[self.actuator], READOUTS[self.readout]
        return BenchDescription(limits, ports, *kinds, self.power_cap)

    @property
    def phases(self) -> Floats | None:
        """Ports x phase shifters in radians, from shifter 1's; None if V2π is unknown.

        They follow `TransferModel`'s convention, so ``model.powers(phases)`` gives their light.
        """
        if self.model is not None:
            phases = self.model.phases(self.volts)
        elif self.volts_per_turn is not None:
            actuator = ACTUATORS[self.actuator]
            origin = 0 * self.volts if self.limits is None else actuator.origin(self.limits)
            efforts = actuator.effort(self.volts) - actuator.effort(origin)
            phases = TURN * efforts / actuator.turn_effort(self.volts_per_turn)
        else:
            return None
        return wrap(phases - phases[:, :1])

    @cached_property
    def best_shares(self) -> Floats | None:
        """Each port's best achievable power fraction, by the model.

        It is None with no model, and where some of the light reaches no detector.
        """
        model, (ports, shifters) = self.model, self.volts.shape
        if model is None or ports < max(shifters, 2):
            return None
        light = model.powers(-np.angle(model.matrix) if ports > _MANY_PORTS else model.codewords())
        return np.asarray(np.clip(light.diagonal() / light.sum(axis=1), 0, 1))

    def to_xarray(self, unit: str = "V") -> "xarray.Dataset":
        """The arrays, along port, shifter and detector, each counted from 1.

        ``unit`` is that of the drive: "A" for heaters that are driven by current.
        """
        import xarray

        (ports, shifters), both = self.volts.shape, ("port", "shifter")
        matrix = None if self.model is None else self.model.matrix
        arrays = {
            "volts": (both, self.volts, {"units": unit}),
            "phases": (both, self.phases, {"units": "rad"}),
            "volts_per_turn": ("shifter", self.volts_per_turn, {"units": unit}),
            **{name: ("port", getattr(self, name)) for name in (*_PER_PORT, "best_shares")},
            "measured": ("port", self.measured),
            "crosstalk": (("port", "detector"), self.crosstalk),
            "matrix_real": (both, None if matrix is None else matrix.real),
            "matrix_imag": (both, None if matrix is None else matrix.imag),
        }
        sizes = {"port": ports, "shifter": shifters, "detector": ports}
        told = {
            name: getattr(self, name) for name in ("reason", "method", "uid", "note", *_CHOICES)
        }
        return xarray.Dataset(
            {name: array for name, array in arrays.items() if array[1] is not None},
            {name: np.arange(1, size + 1) for name, size in sizes.items()},
            {"ok": int(self.ok), **{name: str(text) for name, text in told.items() if text}},
        ).copy(deep=True)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe, versioned copy."""
        choices, powers, arrays = (
            {name: getattr(self, name) for name in names} for names in (_CHOICES, _POWERS, _ARRAYS)
        )
        return {
            "format": CODEBOOK_FORMAT,
            **{name: getattr(self, name) for name in _PLAIN},
            **{name: choice if is_stated(choice) else None for name, choice in choices.items()},
            "measured": self.measured.tolist(),
            "readings": int(self.readings),
            **{name: None if power is None else float(power) for name, power in powers.items()},
            "power_cap": self.power_cap and self.power_cap.to_dict(),
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            "model": None if self.model is None else self.model.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Codebook":
        check_version(data, "codebook", CODEBOOK_FORMAT)
        for name in ("volts", "shares"):
            if data.get(name) is None:
                raise InputError(f"The codebook has no {name!r}; export it again.")
        names = (*_ARRAYS, *_PLAIN, *_POWERS, "readings", "measured")
        given = {name: data[name] for name in names if name in data}
        given |= {name: data[name] for name in _CHOICES if data.get(name) is not None}
        model = TransferModel.from_dict(data["model"]) if data.get("model") else None
        try:
            cap = PowerCap.from_dict(data["power_cap"]) if data.get("power_cap") else None
        except (KeyError, TypeError, ValueError):
            raise InputError("A codebook's power_cap needs numbers: weights and watts.") from None
        return cls(**given, model=model, power_cap=cap)

    def _title(self) -> str:
        ports, mirrors = self.volts.shape
        parts = [f"{ports} port{'s' * (ports > 1)} x {mirrors} phase shifters", self.method]
        parts += [f"{self.readings} readings"] if self.readings else []
        parts += [f"run {self.uid[:8]}"] if self.uid else []
        return f"Codebook ({', '.join(filter(None, parts))}): {verdict(self.ok, self.reason)}"

    def _table(self) -> tuple[list[list[str]], str]:
        """The header and rows, cut to a screenful, and a note on what was cut."""
        ports, mirrors = self.volts.shape
        shown = min(mirrors, _SHOWN_MIRRORS)
        worst = np.sort(np.argsort(self.shares, kind="stable")[:_SHOWN_PORTS])
        best = self.best_shares
        header = ["port", "fraction" if ports > 1 else "power", *["best"] * (best is not None)]
        rows = [[*header, *(f"m{j + 1} (V)" for j in range(shown))]]
        for port in worst:
            volts = (f"{value:.2f}" for value in self.volts[port, :shown])
            ceiling = [] if best is None else [percent(best[port])]
            rows.append([str(port + 1), share_text(self, port), *ceiling, *volts])
        cuts = [f"the {len(worst)} ports with the lowest fractions"] if len(worst) < ports else []
        cuts += [f"the first {shown} shifters"] if shown < mirrors else []
        notes = [f"Showing {' and '.join(cuts)}; see .volts and .shares."] if cuts else []
        notes += [ONE_DETECTOR] if ports == 1 else [] if best is None else [_BEST]
        if not self.measured.all():
            notes.append(f"{self.measured.sum()} of {ports} power fractions were measured.")
        return rows, " ".join(filter(None, [*notes, self.note]))

    def __repr__(self) -> str:
        rows, note = self._table()
        return "\n".join(filter(None, [self._title(), aligned(rows, right=True), note]))

    def _repr_html_(self) -> str:
        (header, *rows), note = self._table()
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(f"<tr>{''.join(f'<td>{c}</td>' for c in row)}</tr>" for row in rows)
        return (
            f"<p><strong>{html.escape(self._title())}</strong></p>"
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
            + (f"<p>{html.escape(note)}</p>" if note else "")
        )


def as_calibrated(codebook: Codebook) -> Codebook:
    """With the shares and the power of its calibration, in place of those of a later check."""
    if codebook.calibrated_shares is None:
        return codebook
    shares, power = codebook.calibrated_shares, codebook.calibrated_power
    return replace(
        codebook, shares=shares, power=power, calibrated_shares=None, calibrated_power=None
    )


def share_text(codebook: Codebook, row: int) -> str:
    """A port's share as every table shows it: with its uncertainty, or marked as predicted.

    A lone detector has all the light that is seen, so its power stands in for the share.
    """
    if len(codebook.shares) == 1:
        return "unknown" if codebook.power is None else f"{codebook.power:.4g}"
    share = percent(codebook.shares[row])
    if not codebook.measured[row]:
        return f"{share} (predicted)"
    errors = codebook.share_errors
    return share if errors is None else f"{share[:-2]} ± {percent(errors[row])}"


def _finite(name: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A codebook's {name} must be a regular array of numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"A codebook's {name} must be finite numbers, with none missing.")
    return array
