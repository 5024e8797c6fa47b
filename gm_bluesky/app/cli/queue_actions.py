"""The actions of ``gm-bluesky queue``, and what they print."""

import argparse
import json
import os
import re
import shlex
import signal
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from gm_bluesky._util.wording import counted, moment
from gm_bluesky.app.cli.catalog_options import printable
from gm_bluesky.app.cli.hints import hint as note
from gm_bluesky.app.cli.hints import quoted, with_options
from gm_bluesky.app.cli.options import announce, parse_md, parse_value, print_json
from gm_bluesky.app.queue import adding, checks, control, service
from gm_bluesky.app.queue.batch import Batch
from gm_bluesky.app.queue.client import Client
from gm_bluesky.app.queue.files import make_item, read_queue_file
from gm_bluesky.app.queue.folder import QueueError, QueueFolder, Settings
from gm_bluesky.app.queue.items import Contents, Outcome, Stored, expand, sequel
from gm_bluesky.catalog.journal.folder import CatalogFolder

Args = argparse.Namespace
_RESUME_OR_CLEAR = "`gm-bluesky queue resume` runs them, and `gm-bluesky queue clear` drops them."


def run_file(folder: QueueFolder, args: Args) -> int:
    items = read_queue_file(args.file, parse_md(args.md))
    started = _start(folder, args)
    leave_running = not started
    try:
        client = service.connect(folder)
        items = checks.prepare(client, items, args.file, _progress("Checked", len(items)))
        stored = list(expand(items))
        if (now := _status(folder))["state"] in ("paused", "waiting"):
            leave_running = True
            raise QueueError(
                f"Nothing was queued, because the queue is {now['state']} with "
                f"{counted(now['waiting'], 'item')} from before. {_RESUME_OR_CLEAR}"
            )
        _submit(folder, client, stored)
        _announce(folder)
        note(f"Queued {counted(len(stored), 'item')} on the bench {now['bench']!r}.")
        if args.detach:
            leave_running = True
            adding.wait_until_kept(folder, stored)
            note("Follow them with `gm-bluesky queue list`. End with `gm-bluesky queue stop`.")
            if args.json:
                print_json([asdict(Outcome.of(item, {}, "waiting")) for item in stored])
            return 0
        return _follow(folder, Batch(folder, stored), args)
    finally:
        if not leave_running:
            _stop_unless_in_use(folder)


def start(folder: QueueFolder, args: Args) -> None:
    if not _start(folder, args):
        note("The queue is already running.")
    _announce(folder)
    status(folder, args)


def stop(folder: QueueFolder, _: Args) -> None:
    if not service.stop(folder):
        print("The queue was not running.")
    elif folder.read_contents() and (waiting := service.contents(folder).waiting):
        print(f"Stopped, with {counted(len(waiting), 'item')} kept for the next start.")
    else:
        print("Stopped.")
    _tell_of_unsent_runs(folder)


def status(folder: QueueFolder, args: Args) -> int:
    now = _status(folder)
    if args.json:
        print_json(now)
    else:
        for key, value in now.items():
            if value not in (None, "") and (key != "repair" or args.action == "status"):
                print(f"{key:<9} {value}")
    if now["state"] == "stopped":
        note("The queue is not running. Start it with `gm-bluesky queue start`.")
    elif now["state"] == "waiting":
        note(_RESUME_OR_CLEAR)
    return int(now["state"] == "stopped")


def add(folder: QueueFolder, args: Args) -> None:
    named = [text for text in args.arguments if re.match(r"\w+=", text)]
    item = make_item(
        plan=args.plan,
        args=[_argument(text) for text in args.arguments if text not in named],
        kwargs=parse_md(named, _argument),
        md=parse_md(args.md),
        repeat=args.repeat,
        retries=args.retries,
        on_failure=args.on_failure,
    )
    client = service.connect(folder)
    stored = list(expand(checks.prepare(client, [item])))
    going = _submit(folder, client, stored)
    adding.wait_until_kept(folder, stored)
    _announce(folder)
    if args.json:
        print_json([asdict(Outcome.of(item, {}, "waiting")) for item in stored])
    else:
        print(f"Queued {args.plan}" + (f", {args.repeat} times." if args.repeat > 1 else "."))
    if not going:
        note("The queue is not moving. `gm-bluesky queue resume` sets it going.")


def list_items(folder: QueueFolder, args: Args) -> None:
    contents, runs = service.contents(folder), folder.runs_by_item()
    notes = folder.notes_by_run()
    outcomes = [Outcome.of(item, runs, notes=notes) for item in contents.history]
    outcomes += [Outcome.of(contents.running, runs, "running")] if contents.running else []
    outcomes += [Outcome.of(item, runs, "waiting") for item in contents.waiting]
    if args.json:
        print_json([asdict(outcome) for outcome in outcomes])
    else:
        width = len(str(len(outcomes)))
        lines = (_line(outcome, f"{n:>{width}}  ") for n, outcome in enumerate(outcomes, 1))
        print(_as_the_queue_has_it(folder, "\n".join(lines)) or "The queue is empty.")
    if contents.time and (service.outage(folder) or _crashed(folder)):
        note(f"The queue is down. This is its last known state, of {moment(contents.time)}.")


def pause(folder: QueueFolder, _: Args) -> None:
    control.pause(folder, service.connect(folder))
    paused = "Paused: a running plan waits at its next checkpoint."
    print(with_options(f"{paused} `gm-bluesky queue resume` goes on."))


def resume(folder: QueueFolder, _: Args) -> None:
    control.resume(folder, service.connect(folder))
    _announce(folder)
    print("Resumed.")


def skip(folder: QueueFolder, _: Args) -> None:
    skipped = control.skip(folder, service.connect(folder))
    print("Aborted the running item." if skipped else "No item is running.")


def remove(folder: QueueFolder, args: Args) -> int:
    client, contents = service.connect(folder), service.contents(folder)
    items = [_waiting_item(contents, number) for number in set(args.numbers)]
    removed = control.remove_items(client, items)
    print(f"Removed {counted(removed, 'item')}.")
    if removed < len(items):
        note("The rest had just started. `gm-bluesky queue skip` aborts the running item.")
    return int(removed < len(items))


def move(folder: QueueFolder, args: Args) -> None:
    client, contents = service.connect(folder), service.contents(folder)
    item, other = (_waiting_item(contents, number) for number in (args.number, args.to))
    if item is not other:
        control.move(client, item, other, after=args.to > args.number)
    print(f"{item['name']} is now item {args.to}.")


def clear(folder: QueueFolder, args: Args) -> None:
    removed = service.clear(folder, history=args.history)
    items = "the waiting items" if removed is None else counted(removed, "item")
    print(f"Removed {items}{' and the history' * args.history}.")


def env(folder: QueueFolder, args: Args) -> None:
    service.connect(folder)
    state = folder.read_state()
    variables = {
        "QSERVER_ZMQ_CONTROL_ADDRESS": state.address,
        "QSERVER_ZMQ_PUBLIC_KEY": state.public_key,
    }
    if args.json:
        print_json(variables)
    else:
        print("\n".join(f"export {name}={shlex.quote(value)}" for name, value in variables.items()))


ACTIONS: dict[str, Callable[[QueueFolder, Args], int | None]] = {
    "run": run_file,
    "list": list_items,
    **{act.__name__: act for act in (start, stop, status, add, pause, resume, skip, clear, env)},
    "remove": remove,
    "move": move,
}


def _waiting_item(contents: Contents, number: int) -> Stored:
    """Numbers count the finished items too, so that an item keeps its own as the queue goes on."""
    first = len(contents.history) + bool(contents.running) + 1
    if not 0 <= number - first < len(contents.waiting):
        why = (
            f"Item {number} has started already" if number < first else f"There is no item {number}"
        )
        raise QueueError(f"{why}. Give a waiting item's number, from `gm-bluesky queue list`.")
    return contents.waiting[number - first]


def _announce(folder: QueueFolder) -> None:
    if (worker := folder.read_worker_note()).simulated is not None:
        announce(worker.bench, worker.simulated)


def _as_the_queue_has_it(folder: QueueFolder, text: str) -> str:
    """An item's message offers commands for the queue's own bench and catalog."""
    if "gm-bluesky " not in text:
        return text
    return with_options(with_options(text, folder.read_state().settings.model_dump()))


def _start(folder: QueueFolder, args: Args) -> bool:
    def absolute(place: str | None) -> str | None:
        return str(Path(place).expanduser().resolve()) if place and "://" not in place else place

    if args.catalog:
        CatalogFolder.at(args.catalog)  # refuses an address with a key, before any file has it
    settings = Settings(
        bench=absolute(args.bench),
        ports=args.ports,
        catalog=absolute(args.catalog),
        redis=(args.redis or os.environ.get("GM_BLUESKY_REDIS", "")).strip() or None,
        port=args.port,
    )
    folder.create()
    if not service.has_supervisor(folder):
        note("Starting the queue...")
    started = service.start(folder, settings)
    if started and (repair := folder.read_state().repair):
        note(repair)
    return started


def _stop_unless_in_use(folder: QueueFolder) -> None:
    with suppress(QueueError):
        contents = service.contents(folder)
        if service.has_supervisor(folder) and (contents.running or contents.waiting):
            note("The queue has other items, so it stays up. `gm-bluesky queue stop` ends it.")
            return
    service.stop(folder)
    _tell_of_unsent_runs(folder)


def _tell_of_unsent_runs(folder: QueueFolder) -> None:
    """A folder's runs are found without help, but a server's other users would miss them."""
    catalog = CatalogFolder.at(folder.read_state().settings.catalog)
    if catalog.server and (unsent := catalog.waiting()):
        note(
            f"{counted(len(unsent), 'run')} did not reach the server, and wait on this computer. "
            f"Send them with: gm-bluesky sync --catalog {quoted(catalog)}"
        )


def _follow(folder: QueueFolder, batch: Batch, args: Args) -> int:
    outcomes: list[Outcome] = []

    def report(news: Iterable[Outcome]) -> None:
        for outcome in news:
            outcomes.append(outcome)
            line = _as_the_queue_has_it(folder, _line(outcome))
            print(line, file=sys.stderr if args.json else sys.stdout, flush=True)

    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report(batch.follow(lambda why: note(f"Waiting: {printable(why)}")))
    finally:
        signal.signal(signal.SIGTERM, terminate)
        report(batch.withdraw())
        if args.json:
            print_json([asdict(outcome) for outcome in outcomes])
        note(f"{batch.completed} of {counted(len(batch), 'item')} completed.")
    return 0 if batch.completed == len(batch) else 1


def _status(folder: QueueFolder) -> dict[str, Any]:
    stopped, manager, contents = False, {}, None
    followed_up = folder.read_state().followed_up  # first, as the manager acts before this changes
    try:
        manager = service.connect(folder, patience=0)("status")
    except (service.NotRunningError, service.OutageError) as error:
        stopped = isinstance(error, service.NotRunningError)
    with suppress(service.NotRunningError, service.OutageError):
        contents = service.contents(folder)
    state, log = folder.read_state(), str(folder.log)
    waiting = len(contents.waiting) if contents else None
    if stopped:
        unasked = "It ended without being stopped." if _crashed(folder) else ""
        return {"state": "stopped", "waiting": waiting, "error": state.error or unasked, "log": log}
    running, worker = contents.running if contents else {}, folder.read_worker_note()
    # After a failure the manager is idle for a moment, until the supervisor has seen to it.
    goes_on = any(
        last["item_uid"] != followed_up and sequel(last) in ("retry", "continue")
        for last in (contents.history[-1:] if contents else ())
    )
    if folder.pause_request.exists() or manager.get("manager_state") == "paused":
        doing = "paused"
    elif running or manager.get("manager_state", "idle") != "idle" or (manager and goes_on):
        doing = "running"
    elif not manager:
        doing = "recovering"
    else:
        doing = "waiting" if waiting else "idle"
    return {
        "state": doing,
        "running": running.get("name"),
        "waiting": waiting,
        "finished": len(contents.history) if contents else None,
        "bench": worker.bench,
        "catalog": state.settings.catalog,
        "address": state.address,
        "error": service.outage(folder) or (worker.waiting if running else ""),
        "crash": state.crash,
        "repair": state.repair,
        "log": log,
    }


def _crashed(folder: QueueFolder) -> bool:
    """Whether a queue that is not running never got to say so."""
    state = folder.read_state()
    return state.phase != "stopped" and state.home in ("", folder.home)


def _progress(verb: str, total: int) -> Callable[[int], None]:
    """Return a function that tells of each tenth of a long job."""
    told = 0

    def tell(done: int) -> None:
        nonlocal told
        if done - told >= total / 10:
            told = done
            note(f"{verb} {done:,} of {counted(total, 'item')}...")

    return tell


def _submit(folder: QueueFolder, client: Client, stored: Sequence[Stored]) -> bool:
    return adding.submit(folder, client, stored, _progress("Added", len(stored)))


def _argument(text: str) -> Any:
    """As `parse_value`, but also reads 0.50, 1e-3, True, None, and [a, b] without quotes."""
    value = parse_value({"True": "true", "False": "false", "None": "null"}.get(text, text))
    if value != text:
        return value
    if re.fullmatch(r"[-+]?(\d+\.\d*|\.\d+|\d+(\.\d*)?e[-+]\d\d?)", text):
        return float(text)
    if listed := re.fullmatch(r"\[([^\[\]]*)\]", text):
        return [_argument(part.strip()) for part in listed[1].split(",")]
    return text


def _line(outcome: Outcome, number: str = "") -> str:
    when = f"{datetime.fromtimestamp(outcome.started):%b %d %H:%M:%S}" if outcome.started else ""
    took = "" if outcome.seconds is None else f"{outcome.seconds:.0f} s"
    shown = {key: value for key, value in outcome.kwargs.items() if value != [key]}
    words = [outcome.plan, *map(_typed, outcome.args)]
    words += [f"{key}={_typed(value)}" for key, value in shown.items()]
    words += [f"(attempt {outcome.attempt})"] if outcome.attempt > 1 else []
    line = f"{number}{outcome.status:<11}  {when:<15} {took:>7}  {_runs(outcome.uids):<12}  "
    said = outcome.message.splitlines() + outcome.note.splitlines()
    reasons = (f"\n{'':{13 + len(number)}}{printable(part)}" for part in said)
    return line + printable(" ".join(words)) + "".join(reasons)


def _typed(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _runs(uids: Sequence[str]) -> str:
    """The last run's id, and how many came before it."""
    return "".join(uid[:8] for uid in uids[-1:]) + (f" +{len(uids) - 1}" if uids[1:] else "")
