"""One connection to an instrument: its terminators, echo and prompt, time-outs and reconnecting.

The worst fault here is a reply that is taken for the next command's, since every later reading
is then one move old. So whatever has come before a command is sent is thrown away. A reply that
is not understood, or has another close behind it, is asked for again. And after a time-out no
reply is believed until the instrument has fallen silent.
"""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from threading import RLock
from typing import TypeVar

from gm_bluesky.devices.drivers import HardwareError
from gm_bluesky.devices.visa.pace import Pace
from gm_bluesky.devices.visa.text import numbers
from gm_bluesky.devices.visa.wire import LONGEST_REPLY, Wire
from gm_bluesky.devices.visa.wire import Dialect as Dialect

_Value = TypeVar("_Value")
_QUIET = 0.05  # seconds within which a greeting or an unasked reply would have begun
_QUEUED_ERRORS = 40  # instruments keep about 20
_BRIEF = 0.2  # seconds for an instrument that has just been silent to show that it is back
_HABIT = 2  # hang-ups in a row that are no accident
_FILLER = " \t\r\n\0*>"  # the rest of a terminator or a prompt

logger = logging.getLogger(__name__)


class _MisfitError(HardwareError):
    """An answer that does not fit the command, and so may be another's."""


class _SilentError(Exception):
    """No whole answer came in time."""


class Link:
    """Takes one command at a time, from any thread. It connects on first use.

    A command is one line, or several that no other may come between.
    """

    def __init__(self, resource: str, dialect: Dialect | None = None, timeout: float = 5.0) -> None:
        self.resource = resource
        self.dialect = dialect or Dialect()
        self.timeout = timeout
        self.pace = Pace()
        self.boot_time = 0.0  #: seconds for which the instrument is deaf once its port is opened
        self.on_connect: list[str] = []  #: commands that come before any other
        self._setup: list[str] = []
        self._lock = RLock()
        self._wire: Wire | None = None
        self._heard = ""  # and not yet read
        self._is_set_up = self._has_answered = False
        self._greets = True  # whether it may speak first on a new connection
        self._replies = 0  # on this connection
        self._brief_calls = 0  # connections in a row that it has closed after one reply
        self._owed = 0  # replies to earlier commands that may still come
        self._sent_at = self._lost_at = self._silent_until = 0.0
        self._took = 0.0  # seconds, for the last reply
        self._tidy: set[bool] = set()  # queries (True) and commands known to leave nothing unread
        self._warned: set[str] = set()
        # Other kinds of resource frame their messages, and count an unasked read as an error.
        self._stream = resource.upper().startswith("ASRL") or resource.upper().endswith("SOCKET")

    def connect(self) -> None:
        self._attempt("connect", lambda: None, urgent=True)

    def prepare(self, commands: Sequence[str]) -> None:
        """Send these now, and on each new connection, as the instrument may have restarted."""
        with self._lock:
            self._attempt("set up", lambda: self._set_up(commands))
            self._setup += commands

    def tell(self, lines: Sequence[str], pause: float = 0.0) -> None:
        """Send a command that does no harm if it arrives twice, with `pause` before each line."""

        def send() -> None:
            for line in lines:
                self._tell(line, pause)

        self._attempt(f"send {lines[-1]!r}", send, urgent=True)

    def ask(self, query: str | Sequence[str], parse: Callable[[str], _Value]) -> _Value:
        """The reply to the last line, through `parse`, whose ValueError says what is wrong."""
        *first, last = lines = (query,) if isinstance(query, str) else tuple(query)

        def exchange() -> _Value:
            for line in first:
                self._tell(line)
            reply = self._own_reply(lines, self._exchange(last, asking=True))
            try:
                return parse(reply)
            except ValueError as error:
                raise _MisfitError(
                    f"{self.resource} answered {last!r} with {reply!r:.80}, which {error}."
                ) from None

        return self._attempt(f"ask {last!r}", exchange)

    def complaints(self) -> str:
        """What the instrument's error queue holds, as a sentence; nothing if that is unknown."""
        with suppress(HardwareError):
            if found := self._attempt("ask for errors", self._errors):
                return f" It reports {found}."
        return ""

    def slow_down(self) -> bool:
        """Leave more time between commands. False if more would not help."""
        if slowed := self.pace.slow_down():
            self._warn(f"loses commands that come too soon. Trying pause = {self.pace.pause:g}.")
        return slowed

    def close(self) -> None:
        with self._lock:
            wire, self._wire, self._is_set_up = self._wire, None, False
            if wire:
                wire.close()

    @property
    def _patience(self) -> float:
        """Seconds to wait for an answer. A silent instrument gets them once, not once a channel."""
        if time.monotonic() > self._silent_until:
            return self.timeout
        return min(self.timeout, max(min(_BRIEF, self.timeout / 4), 3 * self.pace.slowest))

    def _attempt(self, what: str, work: Callable[[], _Value], *, urgent: bool = False) -> _Value:
        """Do `work`, and again after each kind of trouble that may pass.

        A silent instrument may still obey, so what is `urgent` does not wait for it to be set up.
        """
        with self._lock:
            is_new, hurried = not self._has_answered, time.monotonic() < self._silent_until
            misfits = silences = breaks = 0
            while True:
                try:
                    self._open()
                    if not (self._is_set_up or (urgent and hurried)):
                        self._set_up_anew()
                    result = work()
                except _MisfitError as misfit:
                    with suppress(OSError):
                        self._drop_the_rest()
                    if (misfits := misfits + 1) > 1:
                        raise HardwareError(str(misfit)) from None
                except (_SilentError, TimeoutError):
                    self._owed, self._lost_at = self._owed + 1, self._sent_at
                    if (silences := silences + 1) > 1 or hurried:
                        raise self._silence(what) from None
                    self._rouse()
                except OSError as error:
                    was_open = self._wire is not None
                    self._brief_calls = self._brief_calls + 1 if self._replies == 1 else 0
                    self.close()
                    # An instrument that hangs up as a habit may do so again during the next try.
                    if (breaks := breaks + 1) > _HABIT or not was_open:
                        raise self._breakage(what, error) from None
                except BaseException as error:
                    self._owed += not isinstance(error, HardwareError)
                    raise
                else:
                    if silences and is_new and self._stream:
                        self.boot_time += self.timeout
                    elif silences and self.pace.loses_often():
                        self.slow_down()
                    if breaks and not is_new:
                        self._warn("closed its connection, and was connected again.")
                    return result

    def _rouse(self) -> None:
        """After a time-out. Opening a port may restart a board, so one that may serve is kept."""
        self._is_set_up = False
        if self._has_answered:
            logger.warning("%s stopped answering. Trying again.", self.resource)
        if self._wire and not (self._wire.serial or (self._stream and not self._has_answered)):
            self.close()

    def _open(self) -> None:
        if not self._wire:
            self._wire, self._heard = Wire(self.resource, self.dialect, self._patience), ""
            self._replies = 0
            time.sleep(self.boot_time)
            if self._stream and self._greets:
                self._greets = bool(self._unread(_QUIET))
        if self._owed and not self._stream and self._wire.clear():
            self._owed = 0

    def _set_up_anew(self) -> None:
        for command in self.on_connect:
            self._tell(command)
        for command in self._setup:
            try:
                self._set_up([command])
            except HardwareError as error:  # one tripped channel must not lock the rest out
                logger.warning("%s", error)
        self._is_set_up = True

    def _set_up(self, commands: Sequence[str]) -> None:
        if commands:
            self._errors()  # somebody else's
        for command in commands:
            self._tell(command)
            if found := self._errors():
                raise HardwareError(f"{self.resource} refused {command!r}: {found}. Mend `setup`.")

    def _errors(self) -> str:
        found = []
        for _ in range(_QUEUED_ERRORS if self.dialect.errors else 0):
            reply = self._exchange(str(self.dialect.errors), asking=True)
            if not reply.partition(",")[0].strip("+-0 "):
                break
            found.append(reply[:80])
        return "; ".join(dict.fromkeys(found))

    def _tell(self, command: str, pause: float = 0.0) -> None:
        reply, wanted = self._exchange(command, asking=False, pause=pause), self.dialect.acknowledge
        if wanted is None and reply:  # before a prompt, some repeat the value
            with suppress(ValueError):
                numbers(reply)
                return
        if not (reply.startswith(wanted) if wanted is not None else not reply):
            raise _MisfitError(
                f"{self.resource} answered {command!r} with {reply!r:.80}. Check the command. If "
                "that answer means that all is well, give it as `acknowledge`."
            )

    def _exchange(self, command: str, *, asking: bool, pause: float = 0.0) -> str:
        """Send a command and read all that it brings. Returns that without echo or prompt."""
        dialect = self.dialect
        answered = asking or dialect.acknowledge is not None
        if self._brief_calls >= _HABIT and self._replies and self._wire:
            self._wire.close()  # as it is about to, which is no restart
            self._wire = None
            self._open()
        if self._owed and (answered or dialect.echo or dialect.prompt):
            self._outwait(command)
        self.pace.wait(pause)
        if unasked := self._unread(0).strip(_FILLER):
            self._warn("sent something unasked, which was thrown away", f": {unasked!r:.80}.")
            self._drop_the_rest()
        self._send(command)
        if dialect.prompt:
            reply = self._until(dialect.prompt).removeprefix(command).strip()
        else:
            if dialect.echo and command.lower() not in (echo := self._line()).lower():
                raise _MisfitError(
                    f"{self.resource} answered {command!r} with {echo!r:.80}, which is no echo. "
                    "Remove `echo`."
                )
            reply = self._line() if answered else ""
        self._took = time.monotonic() - self._sent_at
        self._replies += bool(answered or dialect.prompt)
        if self._stream and not self._owed and asking not in self._tidy:
            if (more := self._unread(_QUIET).strip(_FILLER)) not in ("", reply):
                raise self._talkative(command, f"{reply}\n{more}".strip())
            self._tidy.add(asking)
        return reply

    def _own_reply(self, query: Sequence[str], reply: str) -> str:
        """The reply, once it is known not to be a stray one with the true one still on its way."""
        early, double = self.pace.doubts(query, reply, self._took)
        wait = 2 * self.pace.slowest
        if self._stream and (early or double) and self._unread(wait).strip(_FILLER):
            self._warn("sent a reply too many, and was asked again.")
            return self._exchange(query[-1], asking=True)
        if not self._stream and double:
            return self._receive(wait + _QUIET, whole=True).strip() or reply
        return reply

    def _outwait(self, command: str) -> None:
        """Send a command, and pass over its answer and all that was owed before it."""
        self.pace.wait(0)
        self._send(command)
        if not self._receive(self._patience, whole=not self._stream):
            raise self._no_answer()
        # If that was the old reply, the new one may take as long.
        quiet = min(max(self.timeout, 1.2 * (time.monotonic() - self._lost_at)), 2 * self.timeout)
        if self._stream:
            self._unread(quiet)
        else:
            while self._owed and self._receive(quiet, whole=True):
                self._owed -= 1
        self._owed = 0

    def _drop_the_rest(self) -> None:
        if self._wire and not self._stream:
            self._owed += 1
        elif self._wire:
            self._unread(max(_QUIET, 2 * self.pace.slowest))

    def _send(self, command: str) -> None:
        assert self._wire
        if self._wire.hung_up:
            raise self._no_answer()
        self._sent_at = time.monotonic()
        self._wire.send(command + self.dialect.write_termination)
        self.pace.busy()

    def _receive(self, seconds: float, *, whole: bool = False) -> str:
        assert self._wire
        if text := self._wire.receive(seconds, whole=whole):
            self._silent_until = 0.0
            self.pace.busy()
        return text

    def _line(self) -> str:
        deadline = time.monotonic() + self.timeout
        while not (line := self._until(self.dialect.read_termination)):
            if time.monotonic() > deadline:
                raise _SilentError
        return line

    def _until(self, end: str) -> str:
        deadline = time.monotonic() + self.timeout
        while not self._heard or end not in self._heard:
            if len(self._heard) >= LONGEST_REPLY or time.monotonic() > deadline:
                raise _SilentError
            if not (more := self._receive(self._patience, whole=True)):
                raise self._no_answer()
            self._heard += more
        text, _, self._heard = self._heard.partition(end) if end else (self._heard, "", "")
        self._has_answered = True
        return text.strip()

    def _unread(self, quiet: float) -> str:
        """What has come, and on a stream whatever comes until nothing has for `quiet` seconds."""
        text, self._heard = self._heard, ""
        deadline = time.monotonic() + 2 * (self.timeout + quiet)
        while self._stream and (more := self._receive(quiet)):
            text += more
            if len(text) > LONGEST_REPLY or time.monotonic() > deadline:
                raise HardwareError(
                    f"{self.resource} talks without being asked. Turn its streaming off."
                )
        return text

    def _warn(self, text: str, detail: str = "") -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s %s%s", self.resource, text, detail)

    def _no_answer(self) -> Exception:
        if self._wire and self._wire.hung_up:
            return ConnectionError("it closed the connection")
        return _SilentError()

    def _talkative(self, command: str, answer: str) -> HardwareError:
        fix = "Give its `prompt`, or as `acknowledge` what it says to each command"
        if command in answer:
            fix = "It echoes: add echo = true, or give its `prompt`"
        return _MisfitError(f"{self.resource} answered {command!r} with {answer!r:.80}. {fix}.")

    def _breakage(self, what: str, error: OSError) -> HardwareError:
        self._silent_until = time.monotonic() + self.timeout
        cause = " ".join(str(error).split()).rstrip(".")
        return HardwareError(
            f"{self.resource}: cannot {what}: {cause}. Is it on and connected, and is `resource` "
            "right?"
        )

    def _silence(self, what: str) -> HardwareError:
        fix = "If it ignores commands that come too soon, give `pause`."
        if self._has_answered:
            self._silent_until = time.monotonic() + self.timeout
        else:
            fix = (
                "If it restarts when its port is opened, give `boot_time`. If it needs a command "
                "before it answers, give `on_connect`."
            )
        return HardwareError(
            f"{self.resource}: cannot {what}: no whole answer within {self.timeout:g} s. Check "
            "that it is on, and the command, the terminators, `prompt` and `baud_rate`. If it is "
            f"only slow, raise `timeout`. {fix}"
        )
