"""Parks the mirrors of a plan that could not: its worker was killed, or its bench was away."""

import json
import logging
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gm_bluesky._util.files import replace_text
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.devices import HardwareError
from gm_bluesky.plans._parking import Move, park_now
from gm_bluesky.records.run import NOT_PARKED

RETRY = 2.0  # seconds
TRIES = 3  # on a bench that answers; a mirror that is stuck must not be driven all night

Moves = dict[str, Any]

log = logging.getLogger("gm_bluesky.queue")


class Parking:
    """A callback that keeps in `file` the moves with which an abort would end the open run.

    A hold that has begun leaves its mirrors locked, and a stock plan leaves them where they are.
    Moves that a run ends without are made as soon as the bench answers, or else by `settle`.
    """

    def __init__(self, file: Path, bench: Bench) -> None:
        self._file, self._bench = file, bench
        self._holding = self._locked = False
        self._planned: Moves | None = None  # for the open run
        self._owed: Moves | None = None
        self._moving = threading.Lock()

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            self._holding, self._locked = document.get("gm", {}).get("view") == "hold", False
            self._planned = self._moves(document) if "gm" in document else None
            self._keep(self._planned)
        elif self._holding and name == "descriptor" and document.get("name") == "primary":
            self._locked = True
            self._keep(None)
        elif name == "stop" and self._planned:
            self._owed, self._planned = self._left_undone(self._planned, document), None
            self._keep(self._owed)
            if self._owed:
                threading.Thread(target=self._keep_trying, args=[self._owed], daemon=True).start()

    def make_up(self) -> None:
        """Make the moves that the last worker left, if there are any."""
        try:
            moves = json.loads(self._file.read_bytes())
        except (FileNotFoundError, ValueError):
            return
        self._make(moves)
        self._keep(None)

    def settle(self) -> None:
        """Try the owed moves for the last time. After this, no plan's mirrors are moved for it."""
        with self._moving:
            if self._owed and not self._attempt(self._owed):
                self._drop()

    def _moves(self, start: dict[str, Any]) -> Moves:
        channels, volts = self._channels(start.get("motors", ())), start["gm"].get("safe", [])
        if len(volts) != len(channels):  # some of its mirrors are not the bench's
            volts = np.clip(0.0, *self._bench.mirrors.limits)[channels].tolist()
        shuttered = bool(start.get("plan_args", {}).get("shutters"))
        return {"channels": channels, "volts": volts, "open_shutters": shuttered}

    def _channels(self, names: list[str]) -> list[int]:
        bank = self._bench.mirrors
        if bank.name in names:
            return list(range(bank.size))
        members = {f"{bank.name}_m{channel + 1}": channel for channel in range(bank.size)}
        return [members[name] for name in names if name in members]

    def _left_undone(self, moves: Moves, stop: dict[str, Any]) -> Moves | None:
        failed = stop["exit_status"] == "fail"
        if NOT_PARKED in stop.get("reason", "") and (failed or not self._locked):
            return moves
        return moves | {"channels": [], "volts": []} if failed and moves["open_shutters"] else None

    def _keep_trying(self, moves: Moves) -> None:
        tries = 0
        while tries < TRIES:
            time.sleep(RETRY)
            with self._moving:
                if self._owed is not moves:
                    return
                if self._answers(moves):
                    tries += 1
                    if not self._attempt(moves) and tries == TRIES:
                        self._drop()

    def _answers(self, moves: Moves) -> bool:
        bank = self._bench.mirrors if moves["channels"] else self._bench.shutters
        with suppress(Exception):
            return bank is None or bank.get() is not None
        return False

    def _attempt(self, moves: Moves) -> bool:
        try:
            self._make(moves)
        except Exception as error:  # a user's driver may raise anything
            log.error("The last plan's phase shifters or shutters are still not parked: %s", error)
            return False
        self._drop()
        return True

    def _make(self, moves: Moves) -> None:
        mirrors, shutters = self._bench.mirrors, self._bench.shutters
        places: list[Move] = []
        if moves["channels"]:
            pairs = zip(moves["channels"], moves["volts"], strict=True)
            places += [(mirrors.members[channel], volts) for channel, volts in pairs]
        if shutters and moves["open_shutters"]:
            places.append((shutters, np.ones(shutters.size)))
        if note := park_now(places):
            raise HardwareError(note)

    def _drop(self) -> None:
        self._owed = None
        self._keep(None)

    def _keep(self, moves: Moves | None) -> None:
        with suppress(OSError):
            if moves:
                replace_text(self._file, json.dumps(moves))
            else:
                self._file.unlink(missing_ok=True)
