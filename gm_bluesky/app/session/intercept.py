"""Puts other messages in the place of a plan's.

Bluesky's `plan_mutator` keeps every message, which a night-long plan cannot afford.
"""

from collections.abc import Callable
from typing import Any

from bluesky.utils import Msg, MsgGenerator


def intercepted(
    plan: MsgGenerator[Any], handle: Callable[[Msg], MsgGenerator[Any]]
) -> MsgGenerator[Any]:
    """Run `handle` for each message. The plan is sent what it returns, or thrown what it raises."""
    reply, error = None, None
    try:
        while True:
            try:
                message = plan.send(reply) if error is None else plan.throw(error)
            except StopIteration as stop:
                return stop.value
            try:
                reply, error = (yield from handle(message)), None
            except Exception as raised:
                error = raised
    finally:
        plan.close()
