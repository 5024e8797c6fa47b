"""Follows the light through a netlist, to list its couplers and shifters as a circuit does.

A layout may turn any part round, so the ports' names do not tell which way its light goes.
"""

import heapq
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.files import FilePath, parse_json, read_text
from gm_bluesky._util.wording import counted
from gm_bluesky.errors import InputError
from gm_bluesky.model.netlist_parts import KINDS, End, FlatNetlist

_LARGEST_BYTES = 20_000_000
_FAR = 0.1  # from a splitting ratio of 0.5
_SPLITTING_KEYS = ("coupling", "splitting_ratio_cross", "splitting_ratio_thru")
# The ways to name a part's ports: one side and then the other, each in the order of the bar paths.
# gdsfactory counts clockwise from the bottom left.
_TWO = ("in0 out0", "o1 o2", "in out", "in1 out1")
_FOUR = ("in0 in1 out0 out1", "o1 o2 o4 o3", "in1 in2 out1 out2")


def read_netlist(
    source: Mapping[str, Any] | FilePath,
    components: Mapping[str, str] | None,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
) -> dict[str, Any]:
    """The arguments of the `Circuit` that a netlist describes."""
    if isinstance(source, str | os.PathLike):
        from gm_bluesky._util.yaml_files import parse_yaml

        parse = parse_json if Path(source).suffix.lower() == ".json" else parse_yaml
        source = parse(source, read_text(source, _LARGEST_BYTES))
    netlist = FlatNetlist(source, components or {})
    inputs, outputs = _sides(
        [end.port for end in netlist.links if not end.instance], inputs, outputs
    )
    met, exits = _Light(netlist).follow(inputs, outputs)

    shifters = [name for name, part in netlist.parts.items() if part.kind == "shifter"]
    if dark := next((name for name in shifters if name not in met), None):
        raise InputError(
            f"No light reaches the shifter {dark!r}. Connect it, or remove it from the netlist."
        )
    channels = {name: number for number, name in enumerate(shifters, 1)}
    in_order = [name for name in met if name in channels] == shifters
    elements = [
        element if in_order or name not in channels else element | {"channel": channels[name]}
        for name, element in met.items()
    ]
    places = np.array([netlist.parts[name].position for name in shifters], complex)
    placed = np.isfinite(places).all() and len(set(places)) == len(places) > 0
    return {
        "waveguides": len(inputs),
        "elements": elements,
        "positions": np.column_stack([places.real, places.imag]) if placed else None,
        "outputs": None if exits == sorted(exits) else exits,
    }


def _sides(
    ports: list[str], inputs: Sequence[str] | None, outputs: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """The names of the inputs and of the outputs, in order."""
    ports = sorted(ports, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name))
    half = len(ports) // 2
    if inputs is None and outputs is None and all(re.fullmatch(r"o\d+", p) for p in ports):
        inputs, outputs = ports[:half], ports[half:][::-1]
    sides = [
        [port for port in ports if port.lower().startswith(start)] if given is None else given
        for start, given in (("in", inputs), ("out", outputs))
    ]
    names = [name for side in sides if isinstance(side, list | tuple) for name in side]
    if not (all(name in ports for name in names) and len(set(names)) == len(names) >= 4) or (
        not len(sides[0]) == len(sides[1]) == len(names) / 2
    ):
        raise InputError(
            f"The netlist's optical ports are {ports!r:.200}, of which {sides[0]!r:.100} are taken "
            f"as inputs and {sides[1]!r:.100} as outputs. Name as many of each, and two or more: "
            "in0, in1, ... and out0, out1, ... under `ports`, or in `inputs` and `outputs`."
        )
    return list(sides[0]), list(sides[1])


class _Light:
    """Takes every waveguide forward, and passes a coupler once both of its inputs are lit."""

    def __init__(self, netlist: FlatNetlist) -> None:
        self._parts, self._links = netlist.parts, netlist.links
        self._used: dict[str, set[str]] = defaultdict(set)
        for end in netlist.links:
            self._used[end.instance].add(end.port)

    def follow(
        self, inputs: list[str], outputs: list[str]
    ) -> tuple[dict[str, dict[str, Any]], list[int]]:
        """Each element by its instance, in light's order, and the waveguide of each output."""
        order = {name: number for number, name in enumerate(self._parts)}
        lit: dict[str, dict[End, int]] = defaultdict(dict)  # the waveguide at each entrance
        ready: list[tuple[int, str]] = []

        def send(start: End, waveguide: int) -> None:
            end = self._next(start, ("coupler", "shifter"))
            (entered := lit[end.instance])[end] = waveguide
            if not end.instance:
                if end.port not in outputs:
                    raise InputError(
                        f"The light from {start} leaves at {end}, which is not one of the outputs "
                        f"{outputs!r:.100}. Correct the connections, or `inputs` and `outputs`."
                    )
            elif set(entered) == set(side := self._side(end)):
                heapq.heappush(ready, (order[end.instance], end.instance))
            elif not set(entered) < set(side):
                raise InputError(
                    f"Light enters {end.instance!r} from both sides. Correct its connections, so "
                    "that light goes one way and makes no loop."
                )

        for waveguide, port in enumerate(inputs, 1):
            send(End("", port), waveguide)
        met: dict[str, dict[str, Any]] = {}
        while ready:
            name = heapq.heappop(ready)[1]
            met[name] = self._element(name, sorted(lit[name].values()))
            for entrance, waveguide in list(lit[name].items()):
                send(self._beyond(entrance), waveguide)
        self._refuse_half_lit([next(iter(lit[name])) for name in lit if name and name not in met])
        return met, [lit[""][End("", port)] for port in outputs]

    def _element(self, name: str, waveguides: list[int]) -> dict[str, Any]:
        if len(waveguides) == 1:
            return {"shifter": waveguides[0]}
        for key in _SPLITTING_KEYS:
            value = self._parts[name].settings.get(key)
            if isinstance(value, Real) and not abs(float(value) - 0.5) <= _FAR:
                raise InputError(
                    f"The coupler {name!r} has {key} = {value}, and only couplers near 50:50 can "
                    f"be tuned. Give {0.5 - _FAR} to {0.5 + _FAR}, or make it a waveguide if it "
                    "is only a tap."
                )
        return {"coupler": waveguides}

    def _refuse_half_lit(self, entrances: list[End]) -> None:
        dark = [end for lit in entrances for end in self._side(lit) if end != lit]
        sources = {end: self._next(end, ("coupler",)) for end in dark}
        for end, source in sources.items():
            if not source.instance:
                raise InputError(f"{source} leads to {end}, so list it among the inputs.")
        if dark:
            raise InputError(
                f"Light never gets to {dark[0]} from {sources[dark[0]]}, which lies on a loop or "
                f"is dark, and so {counted(len(dark), 'coupler')} cannot be passed. Correct the "
                "connections: light must go one way, from the inputs to the outputs."
            )

    def _next(self, start: End, kinds: tuple[str, ...]) -> End:
        """Where the waveguide that leaves `start` meets a part of these kinds, or ends."""
        while True:
            if (end := self._links.get(start)) is None:
                raise InputError(
                    f"The port {start} is not connected. Connect it, or list it under `ports`."
                )
            if not end.instance or self._parts[end.instance].kind in kinds:
                return end
            start = self._beyond(end)

    def _ports(self, name: str) -> list[End]:
        part, used = self._parts[name], self._used[name]
        if part.kind is None:
            raise InputError(
                f"The component {part.component!r} of {name!r} is not known. Say what it is, as "
                f'components={{"{part.component}": "shifter"}}: one of {", ".join(KINDS)}. If it '
                "is made of those, give a recursive netlist."
            )
        namings = _FOUR if part.kind in ("coupler", "crossing") else _TWO
        ports = max(map(str.split, namings), key=lambda ports: len(used.intersection(ports)))
        if strange := sorted(used.difference(ports)):
            raise InputError(
                f"{name!r} is a {part.kind}, which has no port {strange[0]!r}. Use "
                f"{' or '.join(naming.replace(' ', ', ') for naming in namings[:2])}."
            )
        return [End(name, port) for port in ports]

    def _side(self, end: End) -> list[End]:
        """The ports on the same side of its part, itself included."""
        ports = self._ports(end.instance)
        half = len(ports) // 2
        return ports[:half] if end in ports[:half] else ports[half:]

    def _beyond(self, end: End) -> End:
        """The port at which its waveguide leaves the part."""
        ports = self._ports(end.instance)
        if self._parts[end.instance].kind == "crossing":
            return ports[-1 - ports.index(end)]
        return ports[ports.index(end) - len(ports) // 2]
