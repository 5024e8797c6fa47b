"""``gm-bluesky queue``: run plans unattended on bluesky-queueserver."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

from gm_bluesky.app.cli import options
from gm_bluesky.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", dest="action", required=True)

    def action(
        name: str, summary: str, *add: Callable[[argparse.ArgumentParser], None]
    ) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = actions.add_parser(name, help=summary, description=description)
        for add_options in add:
            add_options(sub)
        sub.add_argument(
            "--queue",
            metavar="FOLDER",
            help="the queue's own folder (default: $GM_BLUESKY_QUEUE, else your state folder)",
        )
        return sub

    json = options.add_json
    action("run", "check a queue file, run it and report each item", _add_file, _add_server, json)
    action("start", "start the queue's servers in the background", _add_server, json)
    action("stop", "abort the running plan and end the servers; waiting items are kept")
    action("status", "say what the queue is doing", json)
    action("add", "queue one plan", _add_item, json)
    action("list", "list the finished, running and waiting items", json)
    action("pause", "pause the running plan and start no other")
    action("resume", "go on after a pause, a failure or a restart")
    action("skip", "abort the running item and go on with the next")
    number: dict[str, Any] = {
        "type": options.at_least(1),
        "help": "an item's number in `queue list`",
    }
    remove = action("remove", "remove some of the waiting items")
    remove.add_argument("numbers", nargs="+", metavar="N", **number)
    move = action("move", "move the waiting item N to the place of item TO")
    move.add_argument("number", metavar="N", **number)
    move.add_argument("to", metavar="TO", **number)
    clear = action("clear", "remove the waiting items")
    clear.add_argument("--history", action="store_true", help="forget the finished items as well")
    action("env", "print the variables that point `qserver` and other clients at this queue", json)


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a queue file, such as plans/demo.toml")
    parser.add_argument(
        "--detach", action="store_true", help="return once the items are queued, and leave it going"
    )
    options.add_md(parser, "metadata to store with every run; may be repeated")


def _add_server(parser: argparse.ArgumentParser) -> None:
    options.add_bench(parser)
    options.add_catalog(parser)
    parser.add_argument(
        "--redis",
        metavar="ADDRESS",
        help="use this Redis, as HOST:PORT or redis://:PASSWORD@HOST:PORT "
        "(default: $GM_BLUESKY_REDIS, else an embedded Valkey)",
    )
    parser.add_argument(
        "--port",
        type=_tcp_port,
        help="TCP port of the control socket, on 127.0.0.1 (default: a free one)",
    )


def _add_item(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", metavar="PLAN", help="a plan's name, such as learn_codebook")
    parser.add_argument(
        "arguments",
        nargs="*",
        metavar="[NAME=]VALUE",
        help="the plan's arguments, as JSON or plain text; "
        "detectors, mirrors and shutters default to the bench's",
    )
    parser.add_argument(
        "--repeat", type=options.at_least(1), default=1, metavar="N", help="run it N times"
    )
    parser.add_argument(
        "--retries",
        type=options.at_least(0),
        default=0,
        metavar="N",
        help="try again up to N times after a failure",
    )
    parser.add_argument(
        "--on-failure",
        choices=("stop", "continue"),
        default="stop",
        help="what the queue does when the last try fails (default: stop)",
    )
    options.add_md(parser)


def _tcp_port(text: str) -> int:
    if (port := options.at_least(1)(text)) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is above the highest TCP port, 65535")
    return port


def run(args: argparse.Namespace) -> int:
    if sys.platform == "win32":
        raise InputError(
            "The queue does not run on Windows: its servers need POSIX signals, and Valkey has no "
            "Windows build. Run gm-bluesky in WSL, or put the commands (calibrate, hold, sweep) "
            "in a batch file, one a line. Each stores its run and sets its exit status."
        )
    from gm_bluesky.app.cli.queue_actions import ACTIONS
    from gm_bluesky.app.queue.folder import QueueFolder

    return ACTIONS[args.action](QueueFolder(args.queue), args) or 0
