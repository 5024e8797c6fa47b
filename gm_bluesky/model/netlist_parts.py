"""A netlist of SAX or gdsfactory, flattened into optical parts and the links between them."""

import cmath
import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from itertools import product
from numbers import Real
from reprlib import repr as short
from typing import Any, NamedTuple

from gm_bluesky._util.wording import suggest
from gm_bluesky.errors import InputError

#: The components of SAX and gdsfactory, by kind. A recursive netlist numbers their variants.
KINDS = {
    "shifter": r"phase_?shifter.*|(straight|bend|spiral)_(.*_)?heater.*|straight_pi?n.*",
    "coupler": r"coupler(_ideal|_adiabatic|_broadband|_full)?\d?|mmi2x2.*",
    "crossing": r"crossing(_ideal|_etched|_linear_taper|45)?_?\d?",
    "waveguide": r"(straight(_all_angle|_piecewise)?|waveguide|attenuator|edge_coupler_silicon)\d*"
    r"|(bend|taper|spiral|delay_snake|grating_coupler).*",
}
_OPTICAL = re.compile(r"(in|out)\d*|o\d+")
_RANGE = re.compile(r"(\d{1,3})-(\d{1,3})")
_MOST_ENTRIES, _DEEPEST = 100_000, 20


class End(NamedTuple):
    """A port of an instance. The netlist's own ports have no instance."""

    instance: str
    port: str

    def __str__(self) -> str:
        return repr(f"{self.instance},{self.port}" if self.instance else self.port)


class Part(NamedTuple):
    component: str
    kind: str | None  #: None if it is not known, which matters only if light reaches it
    settings: Mapping[str, Any]
    position: complex  #: NaN if its placement is not in numbers


class _Frame(NamedTuple):
    """A placement: a mirror in the x axis, then a rotation, then a shift."""

    shift: complex = 0
    turn: complex = 1
    mirrored: bool = False

    def inner(self, placement: Any) -> "_Frame":
        given = {"dx": 0, "dy": 0, "rotation": 0, **_table(placement, "placement")}
        numbers: list[Any] = [given.get(key) for key in ("x", "dx", "y", "dy", "rotation")]
        if not all(isinstance(n, Real) and abs(float(n)) < math.inf for n in numbers):
            return _Frame(cmath.nan)
        x, dx, y, dy, degrees = numbers
        sense = -1 if self.mirrored else 1
        return _Frame(
            self.shift + self.turn * complex(x + dx, sense * (y + dy)),
            self.turn * cmath.rect(1, sense * math.radians(degrees)),
            self.mirrored != bool(given.get("mirror")),
        )


class FlatNetlist:
    """The instances within sub-circuits are named ``outer~inner``, as SAX names them."""

    def __init__(self, data: Any, components: Mapping[str, str]) -> None:
        data = _table(data, "content")
        cells = {"": data} if "instances" in data else data
        if not all(isinstance(c, Mapping) and "instances" in c for c in cells.values() or [0]):
            raise InputError("The netlist has no `instances`. Give one of SAX or gdsfactory.")
        for component, kind in _table(components, "components").items():
            if not isinstance(kind, str) or kind not in KINDS:
                raise InputError(
                    f"components calls {component!r} a {short(kind)}. Give one of "
                    f"{', '.join(KINDS)}."
                )
        self._cells, self._components, self._entries = cells, components, 0
        self.parts: dict[str, Part] = {}  #: in the order of the instances
        self.links: dict[End, End] = {}  #: each one in both directions
        top = "top_level" if "top_level" in cells else next(iter(cells))
        for name, end in self._add((top,), "", _Frame()).items():
            if _OPTICAL.fullmatch(end.port):
                self._link(End("", name), end)

    def _add(self, within: tuple[str, ...], prefix: str, frame: _Frame) -> dict[str, End]:
        """Add the innermost of these sub-circuits, and return where its ports lead."""
        cell, inner = self._cells[within[-1]], dict[str, dict[str, End] | None]()
        placements = _table(cell.get("placements"), "placements")
        for name, component, settings in _instances(cell):
            self._count()
            place, kind = frame.inner(placements.get(name)), self._kind(component)
            if kind or component not in self._cells:
                inner[name] = None
                self.parts[prefix + name] = Part(component, kind, settings, place.shift)
            elif component in within or len(within) > _DEEPEST:
                raise InputError(
                    f"The sub-circuit {component!r} holds itself, or lies over {_DEEPEST} deep. "
                    f"Change the component of {prefix + name!r}."
                )
            else:
                inner[name] = self._add((*within, component), f"{prefix}{name}~", place)

        def end(text: Any) -> End:
            self._count()
            name, _, port = (text if isinstance(text, str) else "").rpartition(",")
            name, port = name.strip(), port.strip()
            if name not in inner:
                fix = name and suggest(name[:100], inner)
                fix = fix or 'Write "instance,port", with one of its instances.'
                raise InputError(f"The netlist connects {short(text)}, which it lacks. {fix}")
            if (ports := inner[name]) is None or not (port in ports or _OPTICAL.fullmatch(port)):
                return End(prefix + name, port)
            if port not in ports:
                raise InputError(f"{prefix + name!r} has no port {port!r}. Use {', '.join(ports)}.")
            return ports[port]

        for first, second in _connections(cell):
            ends = end(first), end(second)
            if any(_OPTICAL.fullmatch(each.port) for each in ends):
                self._link(*ends)
        return {str(name): end(text) for name, text in _table(cell.get("ports"), "ports").items()}

    def _kind(self, component: str) -> str | None:
        """A known component is not opened, as gdsfactory builds a heater of plain waveguides."""
        if component in self._components:
            return self._components[component]
        kind = _known(component)
        if kind not in (None, "shifter") and component in self._cells:
            for _, inner, _ in _instances(self._cells[component]):
                self._count()
                if self._components.get(inner, _known(inner)) == "shifter":
                    return None
        return kind

    def _link(self, first: End, second: End) -> None:
        for one, other in ((first, second), (second, first)):
            if self.links.setdefault(one, other) != other or one == other:
                raise InputError(
                    f"The port {one} is used twice, for {self.links[one]} and for {other}. "
                    "Connect each port once."
                )

    def _count(self) -> None:
        self._entries += 1
        if self._entries > _MOST_ENTRIES:
            raise InputError(
                f"The netlist comes to over {_MOST_ENTRIES:,} instances and ports, the limit. "
                "Give the receiver's alone."
            )


@lru_cache(maxsize=256)
def _known(component: str) -> str | None:
    return next((kind for kind, names in KINDS.items() if re.fullmatch(names, component)), None)


def _table(value: Any, name: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"The netlist's {name} must be a dictionary, not {short(value)}.")
    return value or {}


def _instances(cell: Mapping[str, Any]) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """The name, the component and the settings of each, with an array's members written out."""
    for name, given in _table(cell["instances"], "instances").items():
        if isinstance(given, partial):  # SAX takes a model in place of its name
            given = {"component": given.func, "settings": given.keywords}
        given = given if isinstance(given, Mapping) else {"component": given}
        component = getattr(given.get("component"), "__name__", given.get("component"))
        array = _table(given.get("array"), f"array of {name!r}")
        shape = (
            array.get("columns", array.get("num_a", 1)),
            array.get("rows", array.get("num_b", 1)),
        )
        if not (isinstance(component, str) and 0 < len(component) <= 500 and str(name)):
            raise InputError(f"The instance {name!r} needs the name of its `component`.")
        if not all(isinstance(size, int) and 0 < size <= _MOST_ENTRIES for size in shape):
            raise InputError(f"The array {name!r} needs whole numbers of columns and rows.")
        settings = _table(given.get("settings"), f"settings of {name!r}")
        for column, row in product(*map(range, shape)):
            yield str(name) + f"<{column}.{row}>" * (shape != (1, 1)), component, settings


def _connections(cell: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    yield from _table(cell.get("connections"), "connections").items()
    nets = cell.get("nets") or []
    for net in nets if isinstance(nets, list | tuple) else [nets]:
        yield _table(net, "net").get("p1"), _table(net, "net").get("p2")
    for name, route in _table(cell.get("routes"), "routes").items():
        for link in _table(_table(route, f"route {name!r}").get("links"), "links").items():
            firsts, seconds = map(_written_out, link)
            if len(firsts) != len(seconds):
                raise InputError(f"The route {name!r} links {short(link)}. Give equal ranges.")
            yield from zip(firsts, seconds, strict=True)


def _written_out(end: Any) -> list[Any]:
    """A route may link a range, such as ``heater1-4,o2``."""
    if not (isinstance(end, str) and (span := _RANGE.search(end))):
        return [end]
    first, last = int(span[1]), int(span[2])
    step = 1 if first <= last else -1
    return [_RANGE.sub(str(number), end, 1) for number in range(first, last + step, step)]
