"""One column of a table of runs against another, such as V2π against the wavelength."""

from typing import Any

from matplotlib.axes import Axes

from gm_bluesky.views.drawing import (
    COLOURS,
    FRACTION,
    Style,
    colour,
    frame,
    side_legend,
    time_ticks,
)

# Column -> its label, and the factor to the label's unit.
_LABELS = {
    "volts_per_turn": ("V2π (V)", 1),
    "hysteresis": ("Hysteresis (%)", 100),
    "worst_share": ("Worst power fraction (%)", 100),
    "mean_share": ("Mean power fraction (%)", 100),
    "share": (FRACTION, 100),
    "in_lock": ("Time in lock (%)", 100),
    "drift": ("Phase change (rad rms)", 1),
    "duration": ("Duration (s)", 1),
    "time": ("Time", 1),
}


def plot_against(table: Any, x: str, y: str, ax: Axes) -> Axes:
    """A point for each row. Benches, plans and ports differ in colour; hollow is not ok."""
    (xlabel, xscale), (ylabel, yscale) = (_LABELS.get(name, (name, 1)) for name in (x, y))
    if table["actuator"].eq("heater").any():  # The table does not say how they are driven.
        xlabel, ylabel = (
            text.replace("V2π (V)", "Drive for 2π (V or A)") for text in (xlabel, ylabel)
        )
    frame(ax, "", xlabel, ylabel)
    table = table.drop_duplicates(list({"uid", x, y}))
    kinds = [name for name in ("bench", "plan_name") if table[name].nunique() > 1]
    names = table[kinds].astype(str).apply(", ".join, axis=1) if kinds else table["uid"].str[:0]
    if table["uid"].duplicated().any() and table["port"].nunique() <= len(COLOURS):
        names = (names + ", port " + table["port"].astype(str)).str.removeprefix(", ")
    for number, (name, rows) in enumerate(table.groupby(names, sort=False), 1):
        for failed, part in rows.groupby(rows["ok"].eq(False)):
            label = ", ".join(filter(None, [name, "not ok" * failed])) or "_Runs"
            dots: Style = {"color": colour(number), "mfc": "none" if failed else None}
            xs, ys = (
                (part[column] if scale == 1 else scale * part[column]).tolist()
                for column, scale in ((x, xscale), (y, yscale))
            )
            ax.plot(xs, ys, "o", label=label, **dots)
    for column, axis in ((x, ax.xaxis), (y, ax.yaxis)):
        if column == "time":
            time_ticks(axis, table["time"].dt.tz)
        elif isinstance(table[column].iloc[0], str):  # the user's text, which is not TeX
            for text in axis.get_ticklabels():
                text.set_parse_math(False)
    side_legend(ax)
    return ax
