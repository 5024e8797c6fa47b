"""The result of a calibration: one set of mirror voltages for each port."""

import html
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gm_bluesky.errors import InputError
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.types import TURN, Floats, wrap
from gm_bluesky.versions import check_version
from gm_bluesky.wording import aligned, percent, verdict

CODEBOOK_FORMAT = 1
_ARRAYS = ("volts", "shares", "crosstalk", "limits", "volts_per_turn")
_SHOWN_MIRRORS = 8
_SHOWN_PORTS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Codebook:
    """Codewords in volts. Ports count from 1: ``port=1`` is row 0.

    Attributes
    ----------
    volts : ports x mirrors, to be reached with `apply_codeword`.
    shares : each port's measured share of all the light with its codeword applied, 0 to 1.
    ok, reason : False, with the cause, where the result could not be verified.
    crosstalk : ``crosstalk[p, d]`` is the measured share at detector d with codeword p.
    limits : 2 x mirrors, the low and high volts that the approach to a codeword passes through.
    volts_per_turn : per mirror, as measured; negative for a mirror known to be reversed.
    model : the fitted `TransferModel`, if the method made one.
    method, readings, uid : how it was learned, at what cost, and in which run.
    power : the total light during verification, in the detectors' units.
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

    def __post_init__(self) -> None:
        volts = _finite("volts", self.volts)
        if volts.ndim != 2 or not volts.size:
            raise InputError(f"A codebook's volts must be ports x mirrors, not {volts.shape}.")
        ports, mirrors = volts.shape
        shapes = (volts.shape, (ports,), (ports, ports), (2, mirrors), (mirrors,))
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            if getattr(self, name) is None and name != "shares":
                continue
            array = _finite(name, getattr(self, name))
            if array.shape != shape:
                raise InputError(
                    f"A codebook of {ports} ports and {mirrors} mirrors needs {name} of shape "
                    f"{shape}, not {array.shape}."
                )
            object.__setattr__(self, name, array)
        if self.model is not None and self.model.matrix.shape != volts.shape:
            raise InputError(f"The codebook's model is not {ports} ports x {mirrors} mirrors.")
        object.__setattr__(self, "ok", bool(self.ok))

    @property
    def phases(self) -> Floats | None:
        """Ports x mirrors in radians, from mirror 1's; None if the volts per turn are unknown."""
        if self.model is not None:
            phases = self.model.phases(self.volts)
            offsets = self.model.response.gain * self.model.response.centre
            phases = phases + offsets
        elif self.volts_per_turn is not None:
            phases = TURN * self.volts / self.volts_per_turn
        else:
            return None
        return wrap(phases - phases[:, :1])

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe, versioned copy."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {
            "format": CODEBOOK_FORMAT,
            "ok": self.ok,
            "reason": self.reason,
            "method": self.method,
            "readings": int(self.readings),
            "power": None if self.power is None else float(self.power),
            "uid": self.uid,
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            "model": None if self.model is None else self.model.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Codebook":
        check_version(data, "codebook", CODEBOOK_FORMAT)
        for name in ("volts", "shares"):
            if data.get(name) is None:
                raise InputError(f"The codebook has no {name!r}; export it again.")
        names = (*_ARRAYS, "ok", "reason", "method", "readings", "power", "uid")
        model = TransferModel.from_dict(data["model"]) if data.get("model") else None
        return cls(**{name: data[name] for name in names if name in data}, model=model)

    def _title(self) -> str:
        ports, mirrors = self.volts.shape
        parts = [f"{ports} ports x {mirrors} mirrors", self.method]
        parts += [f"{self.readings} readings"] if self.readings else []
        parts += [f"run {self.uid[:8]}"] if self.uid else []
        return f"Codebook ({', '.join(filter(None, parts))}): {verdict(self.ok, self.reason)}"

    def _table(self) -> tuple[list[list[str]], str]:
        """The header and rows, cut to a screenful, and a note on what was cut."""
        ports, mirrors = self.volts.shape
        shown = min(mirrors, _SHOWN_MIRRORS)
        worst = np.sort(np.argsort(self.shares, kind="stable")[:_SHOWN_PORTS])
        rows = [["port", "share", *(f"m{j + 1} (V)" for j in range(shown))]]
        for port in worst:
            volts = (f"{value:.2f}" for value in self.volts[port, :shown])
            rows.append([str(port + 1), percent(self.shares[port]), *volts])
        cuts = [f"the {len(worst)} ports with the lowest shares"] if len(worst) < ports else []
        cuts += [f"the first {shown} mirrors"] if shown < mirrors else []
        return rows, f"Showing {' and '.join(cuts)}; .volts and .shares hold all." if cuts else ""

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
            + (f"<p>{note}</p>" if note else "")
        )


def _finite(name: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A codebook's {name} must be a regular array of numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"A codebook's {name} must be finite numbers, with none missing.")
    return array
