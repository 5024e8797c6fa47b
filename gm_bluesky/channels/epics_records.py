"""What an EPICS output record's fields say: its drive limits, and whether a write would move it.

A PV's control limits are not enough: most records without drive limits give their display range.
"""

import time
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

#: Reads PVs: a number or a text for each, and None for one that does not exist.
Fetch = Callable[[Sequence[str]], list[Any]]

_PATIENCE = 0.5  # seconds without a new connection, after which the other PVs do not exist
_TIMEOUT = 3.0  # seconds for the first connection to a record of another library's device
_COMMON = ("DISP", "DISA", "DISV", "SDIS")
_OUTPUT = (*_COMMON, "SCAN", "SIMM", "OMSL", "DOL")
_FIELDS = {
    "ao": (*_OUTPUT, "DRVL", "DRVH", "OROC"),
    "longout": (*_OUTPUT, "DRVL", "DRVH"),
    "int64out": (*_OUTPUT, "DRVL", "DRVH"),
    "bo": _OUTPUT,
    "mbbo": _OUTPUT,
    "motor": (*_COMMON, "LLM", "HLM", "SET", "SPMG", "BDST", "DMOV", "OMSL", "DOL"),
}
_FIRST_PERIOD = 3  # of the choices of SCAN, after Passive, Event and I/O Intr
_SPMG = ("Stop", "Pause", "Move", "Go")


@dataclass(frozen=True)
class OutputRecord:
    """The record behind a setpoint, at one time. Fields that it lacks are left out."""

    pv: str
    kind: str  #: empty if the server has only PVs, and no records
    fields: dict[str, Any]

    @property
    def name(self) -> str:
        return record_of(self.pv)

    @property
    def limits(self) -> tuple[float, float] | None:
        ends = ("LLM", "HLM") if self.kind == "motor" else ("DRVL", "DRVH")
        low, high = (float(self.fields.get(end, 0)) for end in ends)
        return (low, high) if low < high and self._is_value else None

    @property
    def control_limits_drive(self) -> bool:
        """Whether the PV's control limits may stand in for `limits`, which a server can lack."""
        return not self.kind or (self.kind in ("ao", "motor") and self._is_value)

    @property
    def _is_value(self) -> bool:
        return self.pv in (self.name, f"{self.name}.VAL")

    @property
    def backlash(self) -> float:
        """How far a motor may go past its target."""
        return abs(float(self.fields.get("BDST", 0)))

    @property
    def ramps(self) -> bool:
        return bool(self.fields.get("OROC"))

    @property
    def scanned(self) -> bool:
        """Whether a write reaches the hardware only at the record's next scan."""
        return bool(self.fields.get("SCAN"))

    @property
    def obstacle(self) -> str:
        """Why a write would not bring the hardware to its value, if so."""
        name, get = self.name, self.fields.get
        if get("SET"):
            return (
                f"{name} is in SET mode, where a move rewrites its offset and moves nothing. Put "
                f"{name}.SET back to Use."
            )
        if (switch := _SPMG[int(get("SPMG", 3))]) != "Go":
            return f"{name} is held: its SPMG is at {switch}. Put {name}.SPMG to Go."
        if get("DISP"):
            return f"{name} takes no writes, as its DISP is set. Put {name}.DISP to 0."
        if get("DISA", 0) == get("DISV", 1):
            switch = _target(get("SDIS")) or f"{name}.DISA"
            return f"{name} is disabled (DISA equals DISV). Enable it with {switch}."
        if get("SIMM"):
            return f"{name} is in simulation mode, and drives no hardware. Put {name}.SIMM to NO."
        if get("OMSL") and (source := _target(get("DOL"))):
            return f"{name} follows {source} in closed loop. Put {name}.OMSL to supervisory."
        if self.ramps and not self.scanned:
            return (
                f"{name} ramps by OROC each time that it processes, but is Passive, so it would "
                "stop after one step. Give it a periodic SCAN, or put OROC to 0."
            )
        return ""

    @property
    def overshoot(self) -> str:
        """Why the record would leave a range on its way to the range's end, if so."""
        return (
            f"{self.name} corrects for backlash (BDST = {self.fields['BDST']:g}), so it would "
            f"travel outside its limits on the way to them. Put {self.name}.BDST to 0."
            if self.backlash
            else ""
        )


@dataclass(frozen=True)
class MotorEnd:
    """What a motor record says of a move that has not reached its target."""

    name: str
    done: bool
    switch: str  #: the limit switch that it is on: "low", "high" or none
    deadband: float  #: how far from its target it may rest
    deadband_field: str

    @classmethod
    def of(cls, name: str, fetch: Fetch) -> "MotorEnd":
        fields = ("DMOV", "LLS", "HLS", "RDBD", "SPDB")
        done, low, high, *bands = fetch([f"{name}.{field}" for field in fields])
        band, field = max(zip((abs(float(b or 0)) for b in bands), fields[3:], strict=True))
        return cls(name, bool(done), "high" if high else "low" if low else "", band, field)

    def advice(self, miss: float) -> str:
        """Why it rests this far from its target, if the record tells."""
        if self.switch:
            return (
                f"{self.name} is on its {self.switch} limit switch. Narrow `limits` to keep clear "
                "of where it stopped."
            )
        if self.done and abs(miss) <= self.deadband:
            return (
                f"{self.name} stops anywhere within its deadband of {self.deadband:g}. Lower "
                f"{self.name}.{self.deadband_field}, or raise `tolerance`."
            )
        return ""


def record_of(pv: str) -> str:
    return pv.partition(".")[0]


def survey(setpoints: Sequence[str], fetch: Fetch, kind: str = "") -> list[OutputRecord]:
    """Read the records behind these PVs. `kind` is the type of any that tells none."""
    names = [record_of(pv) for pv in setpoints]
    # A server that answers for the setpoints would by then have answered for their types.
    types = fetch([*(f"{name}.RTYP" for name in names), *setpoints])
    kinds = [str(told or kind) for told in types[: len(names)]]
    fields: list[dict[str, Any]] = [{} for _ in names]

    def fill(wanted: list[tuple[int, str, str]]) -> None:
        for (i, field, _), value in zip(wanted, fetch([pv for *_, pv in wanted]), strict=True):
            if value is None:
                fields[i].pop(field, None)
            else:
                fields[i][field] = value

    fill([(i, f, f"{name}.{f}") for i, name in enumerate(names) for f in _FIELDS.get(kinds[i], ())])
    # DISA is copied from SDIS only when the record processes, so it may be out of date.
    fill([(i, "DISA", pv) for i, found in enumerate(fields) if (pv := _target(found.get("SDIS")))])
    return [OutputRecord(*parts) for parts in zip(setpoints, kinds, fields, strict=True)]


def are_scanned(pvs: Sequence[str]) -> list[bool]:
    """Whether each of these PVs of other libraries' devices has a record with a scan period."""
    scans = fetch_by_caproto([*(f"{record_of(pv)}.SCAN" for pv in pvs), *pvs])
    return [(scan or 0) >= _FIRST_PERIOD for scan in scans[: len(pvs)]]


def _target(link: Any) -> str:
    """The PV that a link names; empty for a constant."""
    word = (str(link or "").split() or ["0"])[0]
    try:
        float(word)
    except ValueError:
        return "" if word[0] in "{[@#" else word
    return ""


@cache
def caproto_context() -> Any:
    """A Channel Access client whose circuits no other code can hold up."""
    from caproto.threading.client import Context

    return Context()


def wait_for_some(pvs: Sequence[Any], absent: Container[str], timeout: float) -> None:
    """Wait for PVs that may not exist: `timeout` for the first, and a moment after the latest."""
    awaited = [pv for pv in pvs if not pv.connected and pv.name not in absent]
    deadline = time.monotonic() + (_PATIENCE if any(pv.connected for pv in pvs) else timeout)
    while awaited and time.monotonic() < deadline:
        time.sleep(0.005)
        if len(missing := [pv for pv in awaited if not pv.connected]) < len(awaited):
            awaited, deadline = missing, time.monotonic() + _PATIENCE


def fetch_by_caproto(names: Sequence[str]) -> list[Any]:
    """A `Fetch` for the records of other libraries' devices, whose channels are their own."""
    if not names:
        return []
    context = caproto_context()
    pvs = context.get_pvs(*names)
    if any(pv.channel and not pv.connected for pv in pvs):  # an IOC that has restarted
        context.broadcaster.search_now()
    wait_for_some(pvs, _absent, _TIMEOUT)
    _absent.update(pv.name for pv in pvs if pv.channel is None)

    def read(pv: Any) -> Any:
        try:
            value = pv.read().data[0] if pv.connected else None
        except (TimeoutError, IndexError):  # the device itself reports a lost IOC
            return None
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    return [read(pv) for pv in pvs]


_absent: set[str] = set()  # not waited for again, but read if they come after all
