"""Lets a plan check its own arguments in the worker, hours before its turn.

Each of the package's plans checks them before it yields its first message. That message goes to
no RunEngine here, so nothing moves.
"""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from operator import attrgetter
from typing import Any

import numpy as np

from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.session.start import Session
from gm_bluesky.errors import GreenMachineError
from gm_bluesky.model.actuators import ACTUATORS
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.networks.circuit import CircuitNetwork
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.optics.circuit_model import CircuitModel
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning


def rehearse(session: Session, requests: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return what is wrong with each item, or an empty string."""
    return [_objection(session, **request) for request in requests]


def warnings_on(session: Session, requests: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a warning for each codebook or tuning in these items that another bench made."""
    names = []
    for request in requests:
        if plan := _packaged(session, request["name"]):
            given = inspect.signature(plan).bind(*request["args"], **request["kwargs"]).arguments
            named = (given[role] for role in given.keys() & {"codebook", "tuning", "previous"})
            names += [name for name in named if name not in (None, "latest", "last")]
    found = []
    for name in dict.fromkeys(names):
        with suppress(GreenMachineError):  # An earlier item may have yet to make it.
            found.append(session.results.find(name, session.bench.circuit is not None)[1])
    return list(filter(None, found))


def _packaged(session: Session, name: str) -> Any:
    """None for Bluesky's plans and the user's, which might not wait for a RunEngine to act."""
    return None if name in session.bench.plans else getattr(session.plans, name, None)


def _objection(session: Session, name: str, args: list[Any], kwargs: dict[str, Any]) -> str:
    if (plan := _packaged(session, name)) is None:
        return ""
    given = inspect.signature(plan).bind(*args, **kwargs).arguments
    given.pop("constraints", None)  # names that only the worker can look up
    try:
        for role in given.keys() & {"detectors", "mirrors", "shifters", "shutters"}:
            names = given[role] if isinstance(given[role], list) else [given[role]]
            given[role] = [attrgetter(name)(session) for name in names]
        if given.get("transmitter"):
            given["transmitter"] = attrgetter(given["transmitter"])(session)
    except AttributeError:  # a device that was added to the worker later
        return ""
    for role in given.keys() & {"codebook", "tuning", "previous"}:
        if given[role] not in ("latest", "last") and not isinstance(given[role], int):
            continue
        if "mirrors" in given and not (name == "receive_symbols" and session.bench.circuit):
            given[role] = _stand_in(given.get("detectors", [session.detectors]), given["mirrors"])
        elif role == "previous":
            given[role] = None
        elif session.bench.circuit:
            given[role] = _ideal_tuning(session.bench)
        else:  # of a circuit that only an earlier item describes
            return ""
    try:
        with closing(plan(**given)) as messages:
            next(messages)
    except GreenMachineError as error:
        return str(error)
    return ""


def _stand_in(detectors: list[Any], mirrors: list[Any]) -> Codebook | None:
    """A codebook of the right size, for one that an earlier item may have yet to learn."""
    ports = sum(getattr(detector, "size", 1) for detector in detectors)
    parked = [np.atleast_1d(np.clip(0.0, *getattr(m, "limits", (0, 0)))) for m in mirrors]
    if not (ports and parked):
        return None
    return Codebook(np.tile(np.concatenate(parked), (ports, 1)), np.ones(ports))


def _ideal_tuning(bench: Bench) -> Tuning:
    """Likewise a tuning of the bench's circuit, with the model that a hold asks for."""
    assert bench.circuit and bench.code is not None
    mirrors, network, limits = bench.mirrors, CircuitNetwork(bench.circuit), bench.mirrors.limits
    scale = DriveScale.over(np.array(limits), ACTUATORS[mirrors.actuator])
    response = MirrorResponse(scale, {"swing": np.ones((1, mirrors.size))})
    offset, level = np.zeros(mirrors.size), np.ones(bench.circuit.waveguides)
    ports = np.arange(len(bench.code)) + 1
    return Tuning(
        np.clip(0.0, *limits),
        ports,
        np.ones(len(ports)),
        circuit=bench.circuit,
        code=bench.code,
        limits=np.array(limits),
        actuator=mirrors.actuator,
        readout=bench.detectors.readout,
        model=CircuitModel(network, response, network.ideal(), offset, level, Noise(0, 0), 0),
    )
