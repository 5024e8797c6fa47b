"""The top of a report: what kind of run it was, when and where, and what was done."""

from gm_bluesky._util.wording import counted, moment
from gm_bluesky.records.run import RunRecord
from gm_bluesky.views.apparatus import apparatus_of, table_in
from gm_bluesky.views.drawing import count_of, file_of, view_of

_ONE_PORT = "The {drives} were adjusted to send the light to port {port}"
# Plan -> the kind of run, and what it does.
_PLANS = {
    "learn_codebook": (
        "Calibration",
        "The {drives} were adjusted to send the light to each port in turn",
    ),
    "check_codebook": ("Calibration check", "An earlier calibration was applied and measured"),
    "gbnm_search": ("Single-port search", _ONE_PORT),
    "optimize_port": ("Single-port search", _ONE_PORT),
    "hold_codeword": ("Phase lock", "The {drives} were corrected to keep the light in port {port}"),
    "hold_tuning": ("Phase lock", "The {drives} were corrected to keep each word in its port"),
    "tune_circuit": ("Tuning", "The {drives} were adjusted to send each word to its own port"),
    "phase_sweep": ("Phase sweep", "A phase was swept to record the fringes at each port"),
    "error_space_map": ("Error-space map", "Two {drives} were stepped over a grid"),
    "pair_visibility": ("Visibility measurement", "The inputs were made to interfere in pairs"),
    "dark_levels": ("Dark measurement", "The detectors were read with every shutter closed"),
    "receive_symbols": ("Reception test", "Symbols were sent, and decided from the detectors"),
}


def kind_of(plan: str) -> str:
    """What a person calls a run of this plan. Another package's plan keeps its name."""
    return _PLANS[plan][0] if plan in _PLANS else plan


def title_of(record: RunRecord) -> str:
    """For example, "Calibration of a 4-port Green Machine"."""
    if file_of(record):
        kind = "Tuning" if record.codebook is None else "Calibration"
    elif (plan := _own_plan(record)) is not None:
        kind = kind_of(plan)
    else:
        return "Measurement"
    book, result = record.codebook, record.codebook or record.tuning
    ports = record.start["gm"].get("ports", 0) if result is None else len(result.shares)
    simulator = table_in(table_in(record.start, "bench_description"), "simulator")
    butterfly = ports.bit_count() == 1 and simulator.get("network", "butterfly") == "butterfly"
    if ports < 2:
        return kind + " with one detector" * ports
    if apparatus_of(record).inside:
        device = "circuit"
    elif butterfly and (book is None or book.volts.shape[1] == ports):
        device = "Green Machine"
    else:
        device = "interferometer"
    article = "an" if str(ports)[0] == "8" or ports in (11, 18) else "a"
    return f"{kind} of {article} {ports:,}-port {device}"


def is_simulated(record: RunRecord) -> bool:
    return "simulator" in table_in(record.start, "bench_description")


def origin(record: RunRecord) -> str:
    """The sample, when the run was taken, and on which bench."""
    start = record.start
    sample = f"Sample {start['sample']}, " if "sample" in start else ""
    bench = f", bench {start['bench']}" if "bench" in start else ""
    return sample + moment(start["time"]) + bench + " (simulated)" * is_simulated(record)


def what_was_done(record: RunRecord) -> str:
    """One sentence, which the verdict follows with what was found."""
    readings, apparatus = counted(count_of(record), "reading"), apparatus_of(record)
    if (plan := _own_plan(record)) is None:
        return f"The plan {record.start.get('plan_name', 'of this run')} took {readings}."
    drives = f"{apparatus.shifter.lower()} {apparatus.drive}s"
    port = table_in(record.start, "plan_args").get("port")
    return f"{_PLANS[plan][1].format(drives=drives, port=port)}, using {readings}."


def _own_plan(record: RunRecord) -> str | None:
    plan = str(record.start.get("plan_name"))
    return plan if view_of(record) and plan in _PLANS else None
