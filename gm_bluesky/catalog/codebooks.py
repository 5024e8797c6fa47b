"""The codebooks in a catalog: the latest, their history, and the drift between two."""

from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import Floats, wrap
from gm_bluesky.catalog.columns import CHECK, SHIFTERS, shifter_columns, shortened, user_columns
from gm_bluesky.catalog.exchange.results import load_codebook
from gm_bluesky.catalog.listing import listing_of
from gm_bluesky.catalog.lookup import ResultKind
from gm_bluesky.catalog.query import search_runs
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook

_OF_RUN = ["time", "uid", "scan_id", "plan_name", "bench", "ok"]
_OF_CODEBOOK = ["port", "share", "drift", "measured", "share_error", "actuator", "readout"]
_OF_ALL_PORTS = ["worst_share", "mean_share", *SHIFTERS]

CODEBOOKS = ResultKind[Codebook](
    "codebook",
    lambda record: record.codebook,
    load_codebook,
    {"has_codebook": True},
    how_to_list="gm-bluesky history",
    how_to_make="Learn one with: gm-bluesky calibrate",
)
named_codebook = CODEBOOKS.named


def stored_codebook(run: Any) -> Codebook:
    """Return the codebook of a run, or raise an error if it has none."""
    return CODEBOOKS.stored(run)


def latest_codebook(catalog: Any, bench: str | None = None, **filters: Any) -> Codebook:
    """Return the newest verified codebook of a bench, or raise InputError if there is none.

    Further filters are those of `search_runs`, such as ``ports=8``. Runs that a server has not
    taken count too, and if it fails, this machine's own runs stand in for it with a warning.
    """
    return CODEBOOKS.latest(catalog, bench, **filters)


def codebook_drift(old: Codebook, new: Codebook, volts_per_turn: float | None = None) -> Floats:
    """Return how far each codeword's phases moved: ports x phase shifters, in radians.

    A phase common to all phase shifters changes no port's light, so it is taken out of each row,
    and so are multiples of 2π. Give `volts_per_turn` if neither codebook knows it.
    """
    if old.volts.shape != new.volts.shape:
        sizes = " and ".join("{} x {}".format(*book.volts.shape) for book in (old, new))
        raise InputError(f"Codebooks of {sizes} cannot be compared. Pick two of one bench.")
    if volts_per_turn is not None and not np.all(np.abs(volts_per_turn) > 0):
        raise InputError(f"V2π cannot be {volts_per_turn}.")
    ruler = _ruler(_best([old, new]), volts_per_turn)
    before, after = _phases(old, ruler), _phases(new, ruler)
    if before is None or after is None:
        raise InputError("Neither codebook knows its V2π. Give volts_per_turn.")
    return _without_common_phase(after - before)


def codebook_history(catalog: Any, bench: str | None = None, **filters: Any) -> Any:
    """Return a pandas DataFrame with a row for each port of each codebook, oldest first.

    Beside the run's own columns it has ``port``, ``share``, ``measured`` (False where the power
    fraction is only predicted), ``share_error``, ``actuator``, ``readout``, ``phase_1`` … (radians,
    from phase shifter 1's) and ``drift``: the rms of `codebook_drift` since the bench's last
    verified calibration. Then come ``worst_share``, ``mean_share``, ``volts_per_turn`` (the phase
    shifters' mean V2π), ``hysteresis``, the user's metadata, and the signals of the baseline as the
    run began. A check measures no drift, V2π or hysteresis, and has NaN there. Filters are those of
    `search_runs`.
    """
    import pandas
    from dateutil.tz import tzlocal

    listing = listing_of(catalog)
    rows = search_runs(listing, bench=bench, **{**filters, "has_codebook": True})[::-1]
    books, groups, extras = [], [], []
    best: dict[object, Codebook] = {}
    for row in rows:
        book = stored_codebook(run := listing[row["uid"]])
        extras.append(
            {"worst_share": book.shares.min(), "mean_share": book.shares.mean()}
            | shifter_columns(None if row["plan_name"] == CHECK else book)
            | user_columns(row["md"], run)
        )
        group = (str(row["bench"]), book.volts.shape)
        best[group] = _best([best.get(group, book), book])
        books.append(replace(book, crosstalk=None, model=None))  # they are most of its memory
        groups.append(group)
    earlier: dict[object, Floats] = {}
    frames = []
    for row, book, group in zip(rows, books, groups, strict=True):
        phases = _phases(book, _ruler(best[group]))
        if phases is None:
            phases = np.full(book.volts.shape, np.nan)
        drift = _without_common_phase(phases - earlier.get(group, np.nan))
        if row["plan_name"] == CHECK:
            drift[:] = np.nan
        elif book.ok:
            earlier[group] = phases
        columns = {key: dict(row)[key] for key in _OF_RUN} | {
            "port": np.arange(1, len(phases) + 1),
            "share": book.shares,
            "drift": np.sqrt(np.mean(drift**2, axis=1)),
            "measured": book.measured,
            "share_error": np.nan if book.share_errors is None else book.share_errors,
            "actuator": book.actuator,
            "readout": book.readout,
        }
        names = [f"phase_{mirror + 1}" for mirror in range(phases.shape[1])]
        parts = [pandas.DataFrame(columns), pandas.DataFrame(phases, columns=names)]
        frames.append(pandas.concat(parts, axis=1))
    if not frames:
        return pandas.DataFrame(columns=[*_OF_RUN, *_OF_CODEBOOK, *_OF_ALL_PORTS])
    runs = pandas.DataFrame(extras, index=[row["uid"] for row in rows])
    history = shortened(pandas.concat(frames, ignore_index=True).join(runs, on="uid"))
    times = pandas.to_datetime(history["time"], unit="s", utc=True)
    history["time"] = times.dt.tz_convert(tzlocal())
    return history


def _best(books: list[Codebook]) -> Codebook:
    """The one that knows the mirrors best, and of those the last."""
    return max(
        reversed(books),
        key=lambda book: (
            book.model is not None or book.volts_per_turn is not None,
            book.ok,
            book.model is not None,
        ),
    )


def _ruler(book: Codebook, volts_per_turn: float | None = None) -> dict[str, Any]:
    """One codebook's way from volts to phases, for all that it is compared with.

    Each fit has its own estimate of the mirrors' gains. Over several turns, the difference
    between two estimates would look like drift.
    """
    model, turns = book.model, book.volts_per_turn
    if volts_per_turn is not None:
        model, turns = None, np.broadcast_to(volts_per_turn, book.volts.shape[1:])
    return {"model": model, "volts_per_turn": turns, "actuator": book.actuator}


def _phases(codebook: Codebook, ruler: dict[str, Any]) -> Floats | None:
    return replace(codebook, **ruler).phases


def _without_common_phase(change: Floats) -> Floats:
    common = np.angle(np.exp(1j * change).sum(axis=1, keepdims=True))
    return wrap(change - common)
