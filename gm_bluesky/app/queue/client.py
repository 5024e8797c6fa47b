"""Requests to a queue's manager, over its encrypted control socket."""

import asyncio
import logging
from typing import Any

from bluesky_queueserver import CommTimeoutError, ZMQCommSendAsync

from gm_bluesky.app.queue.folder import QueueError, State

Reply = dict[str, Any]
USER_GROUP = "primary"

# The library logs a traceback for each timeout, which is raised here as well.
logging.getLogger("bluesky_queueserver.manager.comms").setLevel(logging.CRITICAL)


class NoAnswerError(QueueError):
    """The manager did not answer in time."""


class RefusedError(QueueError):
    """The manager answered, and said no."""


class Client:
    """Sends each request on a connection of its own, so no timeout or Ctrl-C can wedge it."""

    def __init__(self, state: State, timeout: float = 30.0) -> None:
        self._state = state
        self._timeout = timeout

    def __call__(self, method: str, **params: Any) -> Reply:
        """Return the manager's reply to one request of the queueserver API."""
        try:
            reply = asyncio.run(self._send(method, params))
        except CommTimeoutError:
            raise NoAnswerError(
                "The queue's manager does not answer. See `gm-bluesky queue status`."
            ) from None
        if not reply.get("success", True):
            reasons = [result["msg"] for result in reply.get("results", ()) if result["msg"]]
            raise RefusedError(f"The queue's manager refused: {(reasons or [reply['msg']])[0]}")
        return reply

    def with_timeout(self, seconds: float) -> "Client":
        """Return a client that waits another time for each answer."""
        return Client(self._state, seconds)

    def attempt(self, method: str, **params: Any) -> bool:
        """Send a request that the manager's state may overtake; tell whether it was accepted."""
        try:
            self(method, **params)
        except RefusedError:
            return False
        return True

    def status(self) -> Reply:
        """Return the manager's status, which is empty if it does not answer."""
        try:
            return self("status")
        except NoAnswerError:
            return {}

    async def _send(self, method: str, params: Reply) -> Reply:
        connection = ZMQCommSendAsync(
            zmq_server_address=self._state.address,
            server_public_key=self._state.public_key,
            timeout_recv=int(1000 * self._timeout),
        )
        try:
            return dict(await connection.send_message(method=method, params=params))
        finally:
            connection.close()
