"""Figures of runs that measure the bench: sweeps, maps, visibilities, dark levels, any scan."""

import numpy as np
from matplotlib.axes import Axes

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import percent
from gm_bluesky.errors import InputError
from gm_bluesky.optics.fringes import FringeFit
from gm_bluesky.records.pages import numbers_of
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import (
    COLOURS,
    FAINT,
    GREY,
    RunLike,
    Style,
    as_record,
    check_port,
    colour,
    colour_bar,
    frame,
    grid,
    readings_of,
    side_legend,
    stream_of,
    whole_ticks,
)
from gm_bluesky.views.sweep_fits import sweep_fit as sweep_fit
from gm_bluesky.views.sweep_fits import swept, swept_names

_FRINGES_SHOWN = 4


def fringe_ports(record: RunRecord, port: int | None) -> list[int]:
    """The port asked for, or else the few that swing most."""
    swing = _sweep(record)[1].std(axis=0)
    if port is not None:
        return [check_port(port, range(1, len(swing) + 1))]
    return sorted(int(index) + 1 for index in np.argsort(-swing)[:_FRINGES_SHOWN])


def plot_fringes(
    run: RunLike, ax: Axes | None = None, *, port: int | None = None, fit: bool = True
) -> Axes:
    """A sweep's readings and their fit, at `port` or at the four ports that swing most."""
    record = as_record(run)
    volts, powers = _sweep(record)
    count, ports = powers.shape[1], fringe_ports(record, port)
    title = (
        "Fringes" if port or len(ports) == count else f"Fringes at {len(ports)} of {count} ports"
    )
    result, apparatus = sweep_fit(record) if fit else None, apparatus_of(record)
    if result is not None:
        title += f": {apparatus.full_wave} = {result.volts_per_turn:.4g} {apparatus.unit}"
        title += " from zero" * apparatus.actuator.heats
        if result.hysteresis is not None and apparatus.actuator.memory:
            title += f", {percent(result.hysteresis)} hysteresis"
    elif fit:
        title += ": none found"
    ax = frame(ax, title, _drive_label(record), apparatus.readout.label)

    far = abs(volts - volts[0]).argmax() + 1
    ways = [(slice(far), False), (slice(far, None), True)][: 1 + (far < len(volts))]
    for rank, number in enumerate(ports, 1):
        ink, label = colour(number if count <= len(COLOURS) else rank), f"Port {number}"
        if result is not None:
            label += f"\nvisibility {100 * result.visibility[number - 1]:.1f} %"
        for rows, back in ways:
            line: Style = {"color": ink, "ls": "--" if back else "-", "lw": 0.8 if back else 1.3}
            dots: Style = {"marker": "o", "ms": 3, "mew": 0.6, "mfc": "white" if back else ink}
            name = f"Port {number}{', back' * back}"
            joined = line if result is None else line | {"ls": "none"}
            ax.plot(
                volts[rows],
                powers[rows, number - 1],
                label=f"_{name}" if back else label,
                **joined,
                **dots,
            )
            if result is not None:
                fine = np.linspace(volts[rows].min(), volts[rows].max(), 800)
                fitted = result.predict(fine, back=back)[:, number - 1]
                ax.plot(fine, fitted, zorder=1, label=f"_{name}, fit", **line)
    if len(ways) > 1:
        ax.plot([], [], "o--", color=GREY, mfc="white", ms=3, lw=0.8, label="On the way back")
    side_legend(ax)
    return ax


def draw_sweep_phase(record: RunRecord, fit: FringeFit, ax: Axes) -> Axes:
    """The fitted phase against the drive. The gap between out and back is the hysteresis."""
    frame(ax, "", _drive_label(record), "Phase (rad)")
    ways = zip(fit.phase_curves(), ("out", "back"), ("-", "--"), strict=False)
    for (volts, phase), name, dashes in ways:
        ax.plot(volts, phase, dashes, color=COLOURS[0], lw=1.3, label=f"Fitted phase, {name}")
    side_legend(ax)
    return ax


def plot_error_space(run: RunLike, ax: Axes | None = None, *, port: int | None = None) -> Axes:
    """A port's power fraction over the drives of two shifters; the paper's cost is its negative."""
    record = as_record(run)
    readings = readings_of(record, "map")
    ports = range(1, readings["gm_shares"].shape[1] + 1)
    port = check_port((readings["gm_port"][0] or 1) if port is None else port, ports)
    (xs, columns), (ys, rows) = (
        np.unique(volts, return_inverse=True) for volts in readings["gm_volts"].T
    )
    shares = np.full((len(ys), len(xs)), np.nan)
    shares[rows, columns] = measured = 100 * readings["gm_shares"][:, port - 1]
    names = record.start.get("motors", ())
    noun, unit = apparatus_of(record).shifter.lower(), apparatus_of(record).unit
    first, second = names if len(names) == 2 else (f"First {noun}", f"Second {noun}")
    ax = frame(ax, f"Error space of port {port}", f"{first} ({unit})", f"{second} ({unit})")
    mesh = ax.pcolormesh(xs, ys, shares, cmap="cividis", shading="nearest", vmin=0, rasterized=True)
    colour_bar(ax, mesh, f"Power fraction at port {port} (%)")
    ax.plot(*readings["gm_volts"][measured.argmax()], "+", color="black", ms=9)
    ax.set_box_aspect(1)
    return ax


def plot_visibility(run: RunLike, ax: Axes | None = None) -> Axes:
    """The fringe visibility of every pair of inputs."""
    record = as_record(run)
    if (pairs := stream_of(record, "visibility")) is None:
        raise InputError("This run has no visibilities. Measure them with pair_visibility.")
    first, second = pairs["first"] - 1, pairs["second"] - 1
    size = max(record.start["gm"]["mirrors"], 2)
    values = np.full((size, size), np.nan)
    values[first, second] = values[second, first] = found = 100 * pairs["visibility"]
    title = f"Pair visibility: {found.min():.1f} to {found.max():.1f} %"
    ax = frame(ax, title, "Input", "Input")
    grid(ax, values, "Visibility (%)", text=".1f", vmin=min(found.min(), 90), vmax=100)
    return ax


def plot_dark(run: RunLike, ax: Axes | None = None) -> Axes:
    """Each detector's reading with the shutters closed, and its noise."""
    powers = readings_of(record := as_record(run), "dark")["gm_powers"]
    title = "Dark levels, with the standard deviation of a reading"
    ax = frame(ax, title, "Detector", apparatus_of(record).readout.label)
    ports = np.arange(1, powers.shape[1] + 1)
    ax.axhline(0, color=GREY, lw=0.8)
    style: Style = (
        {"ms": 4, "lw": 1} if len(ports) <= 64 else {"ms": 1.5, "lw": 0.4, "ecolor": FAINT}
    )
    ax.errorbar(ports, powers.mean(axis=0), powers.std(axis=0), fmt="o", c=COLOURS[0], **style)
    whole_ticks(ax.xaxis)
    return ax


def plot_readings(run: RunLike, ax: Axes | None = None) -> Axes:
    """The detectors of any run, such as Bluesky's `scan`, against its one motor or in order."""
    record = as_record(run)
    signals = detector_columns(record)
    if not signals:
        raise InputError("This run has no readings to draw.")
    primary, motors = record.streams["primary"], record.start.get("motors", ())
    x, xlabel = numbers_of(primary), "Reading"
    if len(motors) == 1 and np.ndim(primary.get(motors[0], 0)) == 1:
        x, xlabel = primary[motors[0]], motors[0]
    ax = frame(ax, "Readings", xlabel, "Signal (detector units)")
    if xlabel == "Reading":
        whole_ticks(ax.xaxis)
    if len(signals) > len(COLOURS):
        values = np.array(list(signals.values()))
        ax.fill_between(x, values.min(0), values.max(0), color=GREY, alpha=0.3, label="Range")
        names, liveliest = list(signals), np.sort(np.argsort(-values.std(axis=1))[:3])
        signals = {f"Mean of {len(names):,}": values.mean(axis=0)}
        signals |= {names[index]: values[index] for index in liveliest}
    for number, (name, values) in enumerate(signals.items(), 1):
        marker = "." if len(x) <= 200 else ""
        ax.plot(x, values, marker=marker, lw=1, color=colour(number), label=name)
    side_legend(ax)
    return ax


def detector_columns(record: RunRecord) -> dict[str, Floats]:
    """Every numeric signal of the run's detectors, by name."""
    primary = record.streams.get("primary", {})
    if "gm_powers" in primary:
        return {f"Port {port}": row for port, row in enumerate(primary["gm_powers"].T, 1)}
    detectors, motors = (tuple(record.start.get(key, ())) for key in ("detectors", "motors"))
    keys = [key for key in primary if key != "time" and not key.startswith(motors)]
    columns = {}
    for key in [key for key in keys if key.startswith(detectors)] or keys:
        values = primary[key]
        if values.dtype.kind in "fiu" and values.ndim == 1:
            columns[key] = values
        elif values.dtype.kind in "fiu" and values.ndim == 2:
            columns |= {f"{key} {number}": row for number, row in enumerate(values.T, 1)}
    # A bank gives its channels both as an array and by name.
    unique = {values.tobytes(): name for name, values in columns.items()}
    return {name: columns[name] for name in unique.values()}


def _sweep(record: RunRecord) -> tuple[Floats, Floats]:
    readings_of(record, "sweep")
    return swept(record)


def _drive_label(record: RunRecord) -> str:
    apparatus = apparatus_of(record)
    return f"{apparatus.drive.capitalize()} of {swept_names(record)} ({apparatus.unit})"
