"""Suspends stock plans, such as `count` and `scan`, while the bench is dark.

The package's own plans see to that themselves. Bluesky's suspenders do not fit: they need a
signal that updates by itself, and they keep the reading that was taken as the light went.
"""

import time
from collections import deque
from itertools import pairwise
from typing import Any

from bluesky.utils import Msg, MsgGenerator, short_uid

from gm_bluesky._util.arrays import Floats
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.session.intercept import intercepted
from gm_bluesky.errors import NoLightError
from gm_bluesky.search.light import DIM, lit


class LightGuard:
    """A RunEngine preprocessor: a point is triggered again until it has light.

    It only looks at points that trigger the bench's detectors with every shutter open, and fails
    the plan after `patience` seconds in the dark.
    """

    def __init__(self, bench: Bench, patience: float) -> None:
        self._bank, self._shutters = bench.detectors, bench.shutters
        self._patience = patience
        self._usual: float | None = None

    def __call__(self, plan: MsgGenerator[Any]) -> MsgGenerator[Any]:
        guarded = False
        triggered: dict[int, Any] = {}

        def handle(message: Msg) -> MsgGenerator[Any]:
            nonlocal guarded, triggered
            if message.command == "open_run":
                guarded = "gm" not in message.kwargs
            elif message.command == "trigger":
                triggered[id(message.obj)] = message.obj
            elif message.command == "create":
                devices, triggered = list(triggered.values()), {}
                if guarded:
                    yield from self._wait_for_light(devices)
            return (yield message)

        return intercepted(plan, handle)

    def _wait_for_light(self, triggered: list[Any]) -> MsgGenerator[None]:
        bank = self._bank
        others = [d for d in triggered if d is not bank and getattr(d, "parent", None) is not bank]
        if len(others) == len(triggered) or (self._shutters and not self._shutters.get().all()):
            return
        if bank not in triggered:  # one photodiode cannot tell a null from darkness
            yield from _trigger([bank, *others])
        began, recent = time.monotonic(), deque([bank.get()], maxlen=4)
        while not self._has_light(list(recent)):
            if len(recent) == recent.maxlen:
                waited = time.monotonic() - began
                if waited >= self._patience:
                    raise NoLightError(
                        f"No light has reached {bank.name} for {self._patience:g} s. "
                        "Check the laser."
                    )
                yield Msg("checkpoint")
                yield Msg("sleep", None, min(1.0, 0.005 * waited))
            yield from _trigger([bank, *others])
            recent.append(bank.get())
        self._usual = max(float(recent[-1].sum()), 0.99 * (self._usual or 0.0))

    def _has_light(self, recent: list[Floats]) -> bool:
        """Bright enough, or dim but repeating, as noise does not."""
        if self._usual is not None and recent[-1].sum() > DIM * self._usual:
            return True
        return len(recent) == 4 and all(lit(*pair) for pair in pairwise(recent))


def _trigger(devices: list[Any]) -> MsgGenerator[None]:
    group = short_uid("light")
    for device in devices:
        yield Msg("trigger", device, group=group)
    yield Msg("wait", None, group=group)
