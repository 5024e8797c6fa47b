"""Rough benches by name: a quiet bench with one ordinary disturbance, or with several."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gm_bluesky.sim import BenchSettings, chip, clocked, rough

MOST_READINGS = {4: 70, 16: 200}  #: the target, by the number of ports; 5 N more with no V2π
Changes = Callable[[int, int], dict[str, Any]]


def quiet(ports: int, seed: int, **changes: Any) -> BenchSettings:
    """What each effect is added to: `clocked`, with a slower random walk and no creep."""
    return clocked(ports, seed, **{"drift_per_second": 0.002, "creep": 0.0} | changes)


def _between(first: int, last: int, seed: int) -> int:
    return int(np.random.default_rng([seed, *b"when"]).integers(first, last + 1))


def mid_run(ports: int, seed: int) -> int:
    """A reading after the light check, and before a quiet calibration verifies its codewords."""
    return _between(3, 4 * ports + 6, seed)


def late(ports: int, seed: int) -> int:
    """One of the last N readings of a quiet calibration, which takes about 4.4 N + 5."""
    last = int(4.4 * ports + 5)
    return _between(last - ports + 1, last, seed)


CHANGES: dict[str, Changes] = {
    "air currents": lambda ports, seed: {"air": 0.1},
    "vibration": lambda ports, seed: {"vibration": 0.15},
    "mode hop": lambda ports, seed: {"mode_hops": [(mid_run(ports, seed), 0.3)]},
    "one spike": lambda ports, seed: {"spikes": [mid_run(ports, seed)]},
    "partial coherence": lambda ports, seed: {"path_spread": 0.3},
    "polarisation": lambda ports, seed: {"polarisation": 15.0},
    "late hop": lambda ports, seed: {"mode_hops": [(late(ports, seed), 0.25)]},
    "dropped readings": lambda ports, seed: {
        "repeat_rate": 0.03,
        "dropouts": [(mid_run(ports, seed), 1)],
    },
    "room light": lambda ports, seed: {"room_light": 0.1, "room_light_from": mid_run(ports, seed)},
    "open air": lambda ports, seed: {"air": 0.1, "vibration": 0.1, "laser_wander": 0.03},
}
ON_A_CHIP = ("air currents", "vibration", "mode hop", "one spike", "polarisation", "room light")


def _with(base: Callable[..., BenchSettings], name: str) -> Callable[[int, int], BenchSettings]:
    return lambda ports, seed: base(ports, seed, **CHANGES[name](ports, seed))


#: Name -> a function of (ports, seed).
EFFECTS: dict[str, Callable[[int, int], BenchSettings]] = {
    **{name: _with(quiet, name) for name in CHANGES},
    "all the mild ones": rough,
    **{f"chip, {name}": _with(chip, name) for name in ON_A_CHIP},
}
