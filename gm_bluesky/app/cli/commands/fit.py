"""``gm-bluesky fit``: fit a transfer matrix to a stored run or to a file of measurements."""

import argparse
import math
from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gm_bluesky._util.files import write_json
from gm_bluesky._util.wording import counted, percent
from gm_bluesky.app.cli import catalog_options
from gm_bluesky.app.cli.options import (
    add_catalog,
    add_json,
    add_kinds,
    add_wiring,
    print_json,
    read_wiring,
)
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import DEFAULT_ACTUATOR

if TYPE_CHECKING:
    from gm_bluesky.io.measurements import Measurements
    from gm_bluesky.optics.model import TransferModel

_SHOWN_MIRRORS = 8
_SHOWN_PORTS = 64


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run",
        metavar="RUN_OR_FILE",
        help=f"a text, .xlsx, .npz, .mat, .h5 or .nc file, {catalog_options.RUN_HELP}",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE.json", help="save the fit; --bench opens it as a twin"
    )
    parser.add_argument(
        "--volts-per-turn",
        type=float,
        metavar="V",
        help="a rough V2π, which is 2Vπ for a piezo and √2 Vπ for a heater (default: fitted)",
    )
    add_kinds(parser, "the run's, or what a file's readings show")
    add_wiring(parser, "the run's")
    table = parser.add_argument_group("files")
    for name, example in (("volts", "V1, V2"), ("powers", "P1, P2")):
        text = f"names, a pattern or numbers: a,b or 'pd*' or col2-5 (default: like {example})"
        table.add_argument(f"--{name}", metavar="COLUMNS", help=text)
    table.add_argument("--sheet", metavar="NAME", help="(default: the first with readings)")
    table.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, if the file is ambiguous",
    )
    table.add_argument(
        "--approached", action="store_true", help="each reading was reached from the low limit"
    )
    add_catalog(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.output and not args.output.lower().endswith(".json"):
        raise InputError(f"A fit is saved as .json, not as {args.output}.")
    source = Path(args.run).expanduser()
    is_file = source.suffix or len(source.parts) > 1 or source.is_file()
    model, data = (_fit_file if is_file else _fit_run)(args, read_wiring(args.wiring))
    result = _result(model, data)
    if args.json:
        _note(data.describe())
        print_json(result)
    else:
        _print(model, data, result)
    if not model.determined:
        raise InputError(f"These readings do not determine the matrix. {model.reason}")
    if args.output:
        write_json(args.output, result["model"])
        catalog_options.note(f"Saved. Try it as a twin: gm-bluesky calibrate --bench {args.output}")
    if not result["ok"]:
        raise InputError(result["reason"])
    return 0


def _note(lines: list[str]) -> None:
    for line in lines:
        catalog_options.note(catalog_options.printable(line))


def _refuse_words(source: str, fields: Container[str]) -> None:
    if "gm_word" in fields:
        raise InputError(
            f"{source} is of a circuit with its phase shifters inside, which no one transfer "
            "matrix describes. For what its tuning has fitted, use: gm-bluesky report"
        )


def _fit_file(args: argparse.Namespace, wiring: Any) -> tuple["TransferModel", "Measurements"]:
    from gm_bluesky.estimation.arrays import MAX_VALUES, fit_transfer_matrix
    from gm_bluesky.io.measurements import read_measurements

    options = {
        key: getattr(args, key) for key in ("volts", "powers", "decimal", "sheet", "readout")
    }
    data = read_measurements(args.run, **options, max_values=MAX_VALUES)
    _refuse_words(args.run, data.left_out)
    turn = _in_the_files_unit(args.volts_per_turn, data)
    if (still := _reference_column(data)) is not None:
        name = data.volt_columns[still]
        data.warnings.append(f"{name} never changes, so it is taken for a reference arm.")
    _note([f"Note: {warning}" for warning in data.warnings])
    try:
        model = fit_transfer_matrix(
            data.volts[:, _driven(data)],
            data.powers,
            turn,
            approached=args.approached or data.approached_rows,
            actuator=args.actuator or DEFAULT_ACTUATOR,
            readout="counts" if args.readout == "counts" else "power",  # dB are linear by now
            wiring=wiring or None,
        )
    except InputError:
        _note(data.describe())
        raise
    return model, data


def _reference_column(data: "Measurements") -> int | None:
    """In a file, the one column of volts that stands still while the others move."""
    still = [index for index, volts in enumerate(data.volts.T) if volts.min() == volts.max()]
    return still[0] if data.format != "run" and len(still) == 1 < data.volts.shape[1] else None


def _driven(data: "Measurements") -> list[int]:
    still = _reference_column(data)
    return [index for index in range(data.volts.shape[1]) if index != still]


def _in_the_files_unit(turn: float | None, data: "Measurements") -> float | None:
    """For a file in mV, a turn may be given in V or in mV: the readings' span tells which."""
    from gm_bluesky.io.units import unit_of

    unit, span = unit_of(data.volt_unit), (data.volts.max(axis=0) - data.volts.min(axis=0)).max()
    if not (turn and span and unit and unit.kind == "V" and math.isfinite(turn)):
        return turn
    nearest = min(turn, turn / unit.scale, key=lambda each: abs(math.log(abs(each) / span)))
    if nearest != turn:
        data.warnings.append(
            f"--volts-per-turn is taken as {turn:g} V, or {nearest:g} {unit.text}."
        )
    return nearest


def _fit_run(args: argparse.Namespace, wiring: Any) -> tuple["TransferModel", "Measurements"]:
    from gm_bluesky.catalog import record_of
    from gm_bluesky.estimation.runs import fit_record
    from gm_bluesky.io.measurements import Measurements

    if args.volts or args.powers or args.decimal or args.sheet or args.approached:
        raise InputError(
            f"There is no file {args.run}, and a file's options do not apply to a run."
        )
    record = record_of(catalog_options.open_run(args))
    _refuse_words(f"Run {record.start['uid'][:8]}", record.readings)
    model = fit_record(
        record, args.volts_per_turn, actuator=args.actuator, readout=args.readout, wiring=wiring
    )
    volts, powers = record.readings["gm_volts"], record.readings["gm_powers"]
    unused = len(record.streams["primary"]["gm_volts"]) - len(volts)
    dropped = {"marked as not used": unused} if unused else {}
    approached = bool(record.readings["gm_approached"].all())
    names = ["gm_volts"], ["gm_powers"]
    return model, Measurements(volts, powers, *names, approached, dropped=dropped, format="run")


def _result(model: "TransferModel", data: "Measurements") -> dict[str, Any]:
    from gm_bluesky.search.fitted_codewords import fitted_codewords

    driven = _driven(data)
    codewords = fitted_codewords(model, data.volts[:, driven])
    volts = data.volts[:1].repeat(len(model.matrix), axis=0)
    volts[:, driven] = codewords.volts
    turns = dict(zip(driven, model.volts_per_turn.tolist(), strict=True))
    return {
        "ok": not codewords.reason,
        "reason": codewords.reason,
        "prediction_error": model.prediction_error,
        "ports": model.matrix.shape[0],
        "mirrors": volts.shape[1],
        "actuator": model.actuator,
        "readings": len(data.volts),
        "source": data.account(),
        "residual": model.residual,
        "terms": model.terms,
        "notes": model.notes,
        "hysteresis": model.hysteresis,
        "volts_per_turn": [turns.get(index) for index in range(volts.shape[1])],
        "predicted_shares": codewords.shares,
        "volts": volts,
        "model": model.to_dict(),
    }


def _print(model: "TransferModel", data: "Measurements", result: dict[str, Any]) -> None:
    from gm_bluesky.model.terms.words import term_words

    if model.prediction_error is None:
        print("Prediction error unknown: there are too few readings to hold some out.")
    else:
        error = percent(model.prediction_error)
        print(f"Prediction error {error} of the mean power, on readings held out of the fit.")
    print(
        f"Fitted {counted(result['ports'], 'port')} x "
        f"{counted(result['mirrors'], 'phase shifter')} from {result['readings']} readings: "
        f"residual {percent(model.residual)} of the mean power, hysteresis "
        f"{percent(model.hysteresis)} over the volts that they span."
    )
    terms = ", ".join(term_words(term)[0] for term in model.terms)
    print(f"Terms: {terms or 'none besides the matrix and the gains'}")
    if model.notes:
        print(f"Seen in the readings: {'; '.join(model.notes)}.")
    print("\n".join(map(catalog_options.printable, data.describe())))
    if not model.determined:
        return
    shown = range(min(result["mirrors"], _SHOWN_MIRRORS))
    rows = [["port", "predicted fraction", *(f"m{j + 1}" for j in shown)]]
    for port, share in enumerate(result["predicted_shares"][:_SHOWN_PORTS]):
        volts = (f"{result['volts'][port, j]:.2f}" for j in shown)
        rows.append(
            [str(port + 1), percent(share) if result["ports"] > 1 else "one detector", *volts]
        )
    turns = (result["volts_per_turn"][j] for j in shown)
    rows.append(["", "V2π", *("" if v is None else f"{v:.2f}" for v in turns)])
    print()
    catalog_options.print_table(rows)
    if "hysteresis" in model.terms:
        print("Reach each codeword by the highest and then the lowest volts that were measured.")
    if len(shown) < result["mirrors"] or result["ports"] > _SHOWN_PORTS:
        ports = min(result["ports"], _SHOWN_PORTS)
        catalog_options.note(
            f"These are the first {len(shown)} phase shifters and {ports} ports; --json has all."
        )
