"""Holds each plan back while it could only fail, so that an outage costs one item and not all."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from bluesky.utils import Msg, MsgGenerator, RunEngineControlException

from gm_bluesky._util.background import in_background
from gm_bluesky._util.files import is_full
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.queue.parking import Parking
from gm_bluesky.devices import HardwareError
from gm_bluesky.errors import GreenMachineError

RETRY = 2.0  # seconds
ROOM = 1 << 20  # bytes that the catalog's disk must take

log = logging.getLogger("gm_bluesky.queue")


class Readiness:
    """A RunEngine preprocessor: a plan starts when the bench answers and its run can be written.

    `tell` gets the reason for a wait, and an empty string when that ends. Once a trouble has
    lasted `patience` seconds, plans start all the same, and fail with their own error.
    """

    def __init__(
        self,
        bench: Bench,
        catalog: Path,
        parking: Parking,
        tell: Callable[[str], None],
        patience: float,
    ) -> None:
        self._bench, self._catalog, self._parking = bench, catalog, parking
        self._tell, self._patience = tell, patience
        self._since: float | None = None
        self._suspicious = False  # a reading costs time and light, so only a fault calls for one

    def __call__(self, plan: MsgGenerator[Any]) -> MsgGenerator[Any]:
        with closing(plan):
            yield from self._wait()
            yield from in_background(self._parking.settle)
            try:
                return (yield from plan)
            except Exception as error:
                explained = isinstance(error, GreenMachineError | RunEngineControlException)
                self._suspicious |= isinstance(error, HardwareError) or not explained
                raise

    def _wait(self) -> MsgGenerator[None]:
        told = ""
        try:
            while trouble := (yield from in_background(self._trouble)):
                self._since = self._since or time.monotonic()
                if time.monotonic() - self._since >= self._patience:
                    return
                if not told:
                    log.warning("Waiting: %s", trouble)
                self._tell(told := trouble)
                yield Msg("checkpoint")
                yield Msg("sleep", None, RETRY)
            self._since, self._suspicious = None, False
        finally:
            if told:
                self._tell("")

    def _trouble(self) -> str:
        try:
            for bank in self._bench.devices.values():
                if self._suspicious or bank is not self._bench.detectors:
                    bank.get()
        except Exception as error:  # a user's driver may raise anything
            return " ".join(str(error).split()) or repr(error)
        if is_full(self._catalog, ROOM):
            return f"The disk of the catalog folder {self._catalog} is full. Make room there."
        return ""
