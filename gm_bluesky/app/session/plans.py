"""The package's plans, bound to a session: they know its bench and its catalog."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from pkgutil import resolve_name
from typing import Any

from bluesky.utils import MsgGenerator

from gm_bluesky import plans
from gm_bluesky._util.wording import suggest
from gm_bluesky.app.bench.build import Bench
from gm_bluesky.app.session.results import Results
from gm_bluesky.channels.joined import channels_in
from gm_bluesky.errors import InputError
from gm_bluesky.search.options import LearnOptions

Plan = Callable[..., MsgGenerator[Any]]

#: The options that a plan takes from the bench file, unless it is given them. The actuator and the
#: readout are not among them, as the bench's devices tell those to any plan.
_FROM_BENCH = {field.name for field in fields(Bench)} & set(LearnOptions.names())
#: These hold or learn a codebook, which a receiver with the phase shifters inside does not have.
_CODEBOOK_PLANS = {
    "apply_codeword": "apply_tuning",
    **dict.fromkeys(("hold_codeword", "maintain_codebook"), "hold_tuning"),
    **dict.fromkeys(
        ("learn_codebook", "check_codebook", "gbnm_search", "optimize_port"), "tune_circuit"
    ),
}


class _CallError(InputError, TypeError):
    """The arguments do not fit the plan's signature."""


def bind_plans(bench: Bench, results: Results | None) -> dict[str, Plan]:
    """Return every public plan by name. Without `results`, they take no codebook by its name."""
    return {name: _bind(getattr(plans, name), bench, results) for name in plans.__all__}


def bind_own_plan(plan: Plan, session: Any) -> Plan:
    """A user's plan as a plain generator function. A first parameter `session` is filled in."""
    takes_it = list(inspect.signature(plan).parameters)[:1] == ["session"]
    filled = functools.partial(plan, session) if takes_it else plan

    @functools.wraps(plan)
    def bound(*args: Any, **kwargs: Any) -> MsgGenerator[Any]:
        return (yield from filled(*args, **kwargs))

    bound.__signature__ = inspect.signature(filled)  # type: ignore[attr-defined]
    return bound


def _bind(plan: Plan, bench: Bench, results: Results | None) -> Plan:
    signature = inspect.signature(plan)
    signature = signature.replace(
        parameters=[
            each.replace(default=None) if name in ("circuit", "code") else each
            for name, each in signature.parameters.items()
        ]
    )

    @functools.wraps(plan)
    def bound(*args: Any, **kwargs: Any) -> MsgGenerator[Any]:
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            unknown = next((name for name in kwargs if name not in signature.parameters), "")
            fix = suggest(unknown, signature.parameters) or f"See help({plan.__name__})."
            raise _CallError(f"{plan.__name__}: {error}. {fix}") from None
        _refuse_a_circuit(plan.__name__, bench, given)
        if plan is plans.receive_symbols and given.get("transmitter") is None:
            own = channels_in(bench.mirrors, given["mirrors"])
            given["transmitter"] = bench.transmitter if own else None
        tuned = "shifters" in given or given.get("transmitter") is not None
        for name in given.keys() & {"codebook", "tuning", "previous"}:
            given[name] = results.take(given[name], tuned) if results else given[name]
        if isinstance(given.get("generator"), str):
            given["generator"] = _generator(given["generator"])
        defaults = _bench_defaults(bench, given)
        for name in signature.parameters.keys() & {*_FROM_BENCH, "circuit", "code"}:
            if given.get(name) is None:
                given.pop(name, None)
                if defaults.get(name) is not None:
                    given[name] = defaults[name]
        if "circuit" in signature.parameters and "circuit" not in given:
            raise _CallError(
                f"{plan.__name__} needs a circuit. Give one, or describe it in the bench file's "
                "[circuit] table and use all of the bench's shifters and detectors, in order."
            )
        return (yield from plan(**given))

    bound.__signature__ = signature  # type: ignore[attr-defined]
    return bound


def _refuse_a_circuit(plan: str, bench: Bench, given: dict[str, Any]) -> None:
    if bench.circuit and plan in _CODEBOOK_PLANS and channels_in(bench.mirrors, given["mirrors"]):
        instead = _CODEBOOK_PLANS[plan]
        then = "" if instead == "tune_circuit" else f", then {instead}"
        raise InputError(
            f"The bench {bench.name!r} has its phase shifters inside a circuit, so it has no "
            f"codebook for {plan}. Use `gm-bluesky tune` or tune_circuit{then}."
        )


def _generator(path: str) -> type:
    """Import a generator class. Nothing else is accepted, as queue users can name anything."""
    try:
        found = resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the generator {path!r}: {error}.") from None
    if not (isinstance(found, type) and hasattr(found, "suggest") and hasattr(found, "ingest")):
        raise InputError(f"{path} is not a generator. Name a class with suggest() and ingest().")
    return found


def _bench_defaults(bench: Bench, given: dict[str, Any]) -> dict[str, Any]:
    """What the bench knows of the devices given, which may be only some of its own, or none."""
    mirrors = channels_in(bench.mirrors, given.get("mirrors", given.get("shifters")))
    ports = channels_in(bench.detectors, given.get("detectors"))
    defaults: dict[str, Any] = {}
    if given.get("transmitter") is bench.transmitter:
        defaults["code"] = bench.code
    if mirrors is None:
        return defaults
    defaults |= {name: getattr(bench, name) for name in _FROM_BENCH - {"wiring"}}
    if (mirrors, ports) == (bench.mirrors.channels, bench.detectors.channels):
        defaults["circuit"] = bench.circuit
    if isinstance(turn := bench.volts_per_turn, list):
        defaults["volts_per_turn"] = [turn[i] for i in mirrors]
    if not bench.wiring or ports is None or not len(mirrors) == len(ports) == bench.mirrors.size:
        return defaults
    inputs, outputs = bench.wiring["inputs"], bench.wiring["outputs"]
    wiring = {"inputs": [inputs[i] for i in mirrors], "outputs": [outputs[i] for i in ports]}
    return {**defaults, "wiring": wiring}
