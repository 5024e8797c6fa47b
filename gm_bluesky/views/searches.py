"""Figures of the plans that steer the light: searches, the systematic method and phase locks."""

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import uniform_filter1d

from gm_bluesky._util.arrays import Bools, Floats
from gm_bluesky._util.wording import time_unit
from gm_bluesky.errors import InputError
from gm_bluesky.records.pages import counts_of
from gm_bluesky.records.run import Columns, RunRecord
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    FAINT,
    FRACTION,
    GREY,
    RunLike,
    Style,
    as_record,
    check_port,
    colour,
    frame,
    readings_of,
    select,
    sends_words,
    side_legend,
    view_of,
    whole_ticks,
)

_SMOOTHED = 10
_MOST_MARKS = 100  # more lines than this would hide what they mark


def gbnm_ports(record: RunRecord) -> list[int]:
    """The ports for which the run has GBNM's readings."""
    readings = record.readings
    if "gm_stage" not in readings or "starts" not in record.start.get("plan_args", ()):
        return []
    return [int(port) for port in np.unique(readings["gm_port"][readings["gm_stage"] == "search"])]


def plot_search(run: RunLike, ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """A search or a calibration, reading by reading, with its restarts marked.

    With `port`, or where only one port was sought, it shows every port's power fraction during that
    search. Otherwise it shows that of the port being sought, or for a tuning, of each word.
    """
    if view_of(record := as_record(run)) == "tune":
        return _plot_tuning(readings_of(record, "tune"), ax)
    readings = readings_of(record, "search")
    sought = [int(number) for number in np.unique(readings["gm_port"]) if number]
    if port is None and sought and "port" in record.start.get("plan_args", ()):
        port = sought[0]
    if port is None:
        ax = frame(ax, "Power fraction at the port being sought", "Reading", FRACTION)
        _sought_shares(ax, readings, sought)
    else:
        readings = select(readings, readings["gm_port"] == check_port(port, sought))
        ax = frame(ax, f"Search for port {port}", "Reading", FRACTION)
        if len(sought) > 1:  # the other ports' readings lie in between
            readings["seq_num"] = np.arange(1, len(readings["time"]) + 1)
            ax.set_xlabel(f"Reading for port {port}")
        _all_shares(ax, readings["seq_num"], readings["gm_shares"], port, lw=0.6)
    _mark_restarts(ax, select(readings, readings["gm_stage"] == "search"))
    if len(polish := readings["seq_num"][readings["gm_stage"] == "refine"]):
        ax.axvspan(polish[0] - 0.5, polish[-1] + 0.5, color="#f0f0f0", zorder=0, label="Refining")
    return _finish_shares(ax)


def plot_all_starts(run: RunLike, ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """The paper's evolution of GBNM: every port's fraction through one port's starts."""
    port, _, descents = _gbnm(run, port)
    descents["seq_num"] = np.arange(1, len(descents["time"]) + 1)
    ax = frame(ax, f"Port {port}: all starts", "Reading", FRACTION)
    _all_shares(ax, descents["seq_num"], descents["gm_shares"], port, lw=0.5)
    _mark_restarts(ax, descents)
    return _finish_shares(ax)


def plot_best_start(run: RunLike, ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """The GBNM start that did best: all fractions at its best point so far, by iteration."""
    port, finalists, descents = _gbnm(run, port)
    start = descents["gm_start"][_winner(finalists, descents, port)]
    descent = select(descents, descents["gm_start"] == start)
    shares, iterations = descent["gm_shares"], descent["gm_iteration"]
    own = shares[:, port - 1]
    leaders = np.maximum.accumulate(np.arange(len(own)) * (own >= np.maximum.accumulate(own)))
    last = np.flatnonzero(np.diff(iterations, append=-1))
    ax = frame(ax, f"Port {port}: start {start}, the best", "Iteration", FRACTION)
    _all_shares(ax, iterations[last], shares[leaders[last]], port, lw=1.2)
    ax.plot(iterations, 100 * own, ".", ms=2.5, color=GREY, zorder=1, label="Points tried")
    return _finish_shares(ax)


def plot_hold(run: RunLike, ax: Axes | None = None) -> Axes:
    """The locked port's power fraction over time, with relocks, 2π resets and losses of light.

    For a locked tuning it is the power fraction of the word being sent, at that word's port.
    """
    record = as_record(run)
    readings = readings_of(record, "hold")
    times, label = _elapsed(record, readings)
    if sends_words(record):
        share, held, name = 100 * _own_fractions(readings), "the words", "Word sent"
    else:
        port = record.start["plan_args"]["port"]
        share = 100 * readings["gm_shares"][:, port - 1]
        held, name = f"port {port}", f"Port {port}"
    mean, each = np.average(share, weights=counts_of(readings)), _readings_a_row(readings)
    ax = frame(ax, f"Phase lock of {held}: mean {mean:.1f} %", label, FRACTION)
    # A counter's power fraction of one reading is mostly noise.
    noisy = apparatus_of(record).readout.counted and each < _SMOOTHED
    name += f",\nmeans of {each:,}" * (each > 1)
    ax.plot(times, share, lw=0.7, color=COLOURS[5 if noisy else 0], label=name)
    if noisy:
        smooth, count = _smoothed(share, each)
        ax.plot(times, smooth, lw=1.2, color="black", label=f"Mean of {count}")
    ax.set_ylim(min(share.min() - 1, 90), max(share.max(), 100) + 0.5)
    stages = readings["gm_stage"]
    if sends_words(record):  # A relock is a tuning, and has the stages of one.
        stages = np.where(np.isin(stages, ("hold", "unwind")), stages, "relock")
    for stage, event, ink in (("relock", "Relock", COLOURS[1]), ("unwind", "2π reset", COLOURS[2])):
        _mark(ax, times[_beginnings(stages == stage)], event, ink)
    primary = record.streams["primary"]
    if (dark := primary["gm_used"] == 0).any():
        every, ends = _elapsed(record, primary)[0], _beginnings(dark[::-1])[::-1]
        spans = np.column_stack([every[_beginnings(dark)], every[ends] - every[_beginnings(dark)]])
        shade: Style = {"color": FAINT, "label": "No light", "zorder": 3}
        ax.broken_barh(spans.tolist(), (0, 1), transform=ax.get_xaxis_transform(), **shade)
    side_legend(ax)
    return ax


def plot_corrections(run: RunLike, ax: Axes | None = None) -> Axes:
    """How far a phase lock has moved each phase shifter, with its dither averaged out."""
    record = as_record(run)
    readings = readings_of(record, "hold")
    times, label = _elapsed(record, readings)
    volts = readings["gm_volts"]
    moves, count = _smoothed(volts - volts[0], _readings_a_row(readings))
    apparatus = apparatus_of(record)
    noun, change = apparatus.short_shifter, f"Change of {apparatus.drive} ({apparatus.unit})"
    ax = frame(ax, f"Corrections (mean of {count:,} readings)", label, change)
    shifters = np.arange(1, moves.shape[1] + 1)
    if many := len(shifters) > len(COLOURS):
        _band(ax, times, moves, f"All {len(shifters):,} {noun.lower()}s")
        shifters = np.sort(np.argsort(-abs(moves[-1]))[:3]) + 1  # those that have moved most
    for rank, shifter in enumerate(shifters, 1):
        ink = colour(rank if many else shifter)
        ax.plot(times, moves[:, shifter - 1], lw=0.7, color=ink, label=f"{noun} {shifter}")
    side_legend(ax)
    return ax


def _readings_a_row(readings: Columns) -> int:
    return int(np.median(counts_of(readings)))


def _smoothed(values: Floats, each: int) -> tuple[Floats, int]:
    """Running means of rows that stand for `each` readings, and the readings in one mean."""
    rows = -(-_SMOOTHED // each)
    return uniform_filter1d(values, rows, axis=0), rows * each


def _plot_tuning(readings: Columns, ax: Axes | None) -> Axes:
    ax = frame(ax, "The tuning, reading by reading", "Reading", FRACTION)
    numbers, verified = readings["seq_num"], readings["gm_port"] > 0
    for rows, ink, label in (
        (~verified, GREY, "Test patterns: the\nbrightest port"),
        (verified, COLOURS[0], "Words, each at\nits own port"),
    ):
        if rows.any():
            dots: Style = {"color": ink, "mew": 0, "ms": 4.5 if len(numbers) < 300 else 2}
            ax.plot(numbers[rows], 100 * readings["gm_share"][rows], "o", label=label, **dots)
    return _finish_shares(ax)


def _own_fractions(readings: Columns) -> Floats:
    """Each word's at its own port, which the test patterns of a relock do not name."""
    words, held = readings["gm_word"], readings["gm_stage"] == "hold"
    ports = readings["gm_port"].copy()
    known = np.zeros(words.max() + 1, int)
    known[words[held]] = ports[held]
    ports = np.where(known[words], known[words], ports)
    own = readings["gm_shares"][np.arange(len(ports)), ports - 1]
    return np.asarray(np.where(ports, own, readings["gm_share"]))


def _gbnm(run: RunLike, port: int | None) -> tuple[int, Columns, Columns]:
    """The port, by default the first, and the readings of its finalists and of its starts."""
    record = as_record(run)
    if not (ports := gbnm_ports(record)):
        raise InputError("This run has no GBNM search. Use gbnm_search, or method='gbnm'.")
    port = check_port(ports[0] if port is None else port, ports)
    readings = select(record.readings, record.readings["gm_port"] == port)
    stages = readings["gm_stage"]
    return port, select(readings, stages == "finalists"), select(readings, stages == "search")


def _mark_restarts(ax: Axes, descents: Columns) -> None:
    restarts = (np.diff(descents["gm_start"]) != 0) & (np.diff(descents["gm_port"]) == 0)
    _mark(ax, descents["seq_num"][1:][restarts] - 0.5, "Restart")


def _winner(finalists: Columns, descents: Columns, port: int) -> int:
    """The reading that the search chose after measuring its finalists again, or else the best."""
    if not len(finalists["time"]):
        return int(descents["gm_shares"][:, port - 1].argmax())
    points, which = np.unique(finalists["gm_volts"], axis=0, return_inverse=True)
    means = np.bincount(which.ravel(), finalists["gm_shares"][:, port - 1]) / np.bincount(
        which.ravel()
    )
    return int(abs(descents["gm_volts"] - points[means.argmax()]).sum(axis=1).argmin())


def _sought_shares(ax: Axes, readings: Columns, sought: list[int]) -> None:
    numbers, ports, shares = readings["seq_num"], readings["gm_port"], 100 * readings["gm_shares"]
    own = shares[np.arange(len(ports)), ports - 1]
    dots: Style = {"marker": "o", "ls": "none", "mew": 0, "ms": 4.5 if len(ports) < 300 else 2}
    if (patterns := ports == 0).any():
        brightest = shares[patterns].max(axis=1)
        ax.plot(
            numbers[patterns],
            brightest,
            color=GREY,
            label="Test patterns: the\nbrightest port",
            **dots,
        )
    if shares.shape[1] > len(COLOURS) and sought:
        ax.plot(numbers[~patterns], own[~patterns], color=COLOURS[0], label="Port sought", **dots)
        return
    for port in sought:
        rows = ports == port
        ax.plot(numbers[rows], own[rows], color=colour(port), label=f"Port {port}", **dots)


def _all_shares(ax: Axes, x: Floats, shares: Floats, port: int, lw: float) -> None:
    percent = 100 * shares
    if many := shares.shape[1] > len(COLOURS):
        _band(ax, x, np.delete(percent, port - 1, axis=1), "Other ports")
    for number in [port] if many else range(1, shares.shape[1] + 1):
        ax.plot(
            x,
            percent[:, number - 1],
            color=COLOURS[0] if many else colour(number),
            lw=1.8 * lw if number == port else lw,
            zorder=3 if number == port else 2,
            label=f"Port {number}",
        )


def _band(ax: Axes, x: Floats, values: Floats, label: str) -> None:
    """Fill between the least and the greatest of many traces, in at most 2,000 steps."""
    edges = np.arange(0, len(x), -(-len(x) // 2000))
    low = np.minimum.reduceat(values.min(axis=1), edges)
    high = np.maximum.reduceat(values.max(axis=1), edges)
    ax.fill_between(x[edges], low, high, color=FAINT, lw=0.6, label=label)


def _mark(ax: Axes, x: Floats, label: str, ink: str = "black") -> None:
    if len(x):
        bottom = 0 if len(x) <= _MOST_MARKS else 0.97
        style: Style = {"colors": ink, "lw": 0.8, "linestyles": ":", "label": label, "zorder": 4}
        ax.vlines(x, bottom, 1, transform=ax.get_xaxis_transform(), **style)


def _finish_shares(ax: Axes) -> Axes:
    ax.set_ylim(-2, 102)
    whole_ticks(ax.xaxis)
    side_legend(ax)
    return ax


def _beginnings(flags: Bools) -> Bools:
    return np.diff(flags.astype(int), prepend=0) > 0


def _elapsed(record: RunRecord, readings: Columns) -> tuple[Floats, str]:
    unit, name = time_unit(record.streams["primary"]["time"][-1] - record.start["time"])
    return (readings["time"] - record.start["time"]) / unit, f"Time ({name})"
