"""Records a bench's other devices in every run."""

import logging
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator, RunEngineControlException, short_uid

from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.bench.others import main_field
from gm_bluesky.app.session.intercept import intercepted

logger = logging.getLogger(__name__)


class Baseline:
    """A RunEngine preprocessor: reads them into the stream `baseline` as a run opens and closes.

    Unlike Bluesky's `SupplementalData`, it also fills in metadata, and a device that fails costs
    only its own readings: a dead thermometer must not end a night. A background lock does not
    `trigger`, as a plan may be using the device.
    """

    def __init__(self, bench: Bench, *, trigger: bool = True) -> None:
        tables = bench.file.devices.items()
        self.devices = [(bench.others[name], t) for name, t in tables if t.record or t.metadata]
        self._trigger, self._timeout = trigger, bench.file.timeout

    def __call__(self, plan: MsgGenerator[Any]) -> MsgGenerator[Any]:
        recorded: dict[Any, list[Any]] = {}  # by the key of each open run

        def handle(message: Msg) -> MsgGenerator[Any]:
            if message.command == "open_run":
                answered, md = [], {}
                for device, table in self.devices:
                    if reading := (yield from self._look(device)):
                        answered += [device] * table.record
                        if table.metadata and (field := main_field(device, reading)):
                            md[table.metadata] = np.asarray(reading[field]["value"]).tolist()
                uid = yield message._replace(kwargs=md | message.kwargs)
                recorded[message.run] = answered
                yield from _store(answered, message.run)
                return uid
            if message.command == "close_run":
                devices = recorded.pop(message.run, [])
                for device in devices:
                    if not (yield from self._look(device)):
                        break  # Every event of a stream has the same fields.
                else:
                    yield from _store(devices, message.run)
            return (yield message)

        return intercepted(plan, handle) if self.devices else plan

    def _look(self, device: Any) -> MsgGenerator[dict[str, Any] | None]:
        """A reading that is not stored, or None if the device fails."""
        try:
            if self._trigger and hasattr(device, "trigger"):
                yield Msg("trigger", device, group=(group := short_uid("baseline")))
                yield Msg("wait", None, group=group, timeout=self._timeout)
            reading: dict[str, Any] = yield Msg("read", device)
        except RunEngineControlException:
            raise
        except Exception as error:  # a user's device may raise anything
            cause = error.__cause__ or error
            logger.warning(
                "%s cannot be read, and the run goes on without it: %r", device.name, cause
            )
            return None
        return reading


def _store(devices: list[Any], run: Any) -> MsgGenerator[None]:
    if not devices:
        return
    yield Msg("create", name="baseline", run=run)
    try:
        for device in devices:
            yield Msg("read", device, run=run)
    except Exception as error:
        yield Msg("drop", run=run)
        if isinstance(error, RunEngineControlException):
            raise
        logger.warning("The run goes on without this baseline reading: %r", error)
    else:
        yield Msg("save", run=run)
