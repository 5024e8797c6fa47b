import pytest

from gm_bluesky import start_session
from gm_bluesky.app.queue.files import read_queue_file
from gm_bluesky.app.queue.rehearsal import rehearse
from tests.app.cli.command import REPO, simulated_bench


@pytest.mark.parametrize("preset", ["clocked", "chip", "starved"])
def test_the_shipped_files_pass_on_every_kind_of_bench(tmp_path, preset):
    items = [item for file in (REPO / "plans").glob("*.toml") for item in read_queue_file(file)]
    banks = {"detectors": ["detectors"], "mirrors": ["mirrors"]}
    requests = [{"name": item.plan, "args": [], "kwargs": banks | item.kwargs} for item in items]
    requests.append({"name": "learn_codebook", "args": [], "kwargs": banks | {"verify": 0}})
    bench = simulated_bench(tmp_path, f'preset = "{preset}"')
    with start_session(bench, tmp_path / "catalog", queued=True) as session:
        *shipped, faulty = rehearse(session, requests)
    assert shipped == [""] * 14 and "verify" in faulty


@pytest.mark.parametrize(
    "settings", ['preset = "mesh"', 'preset = "time_bins"\nreadout = "dB"', 'circuit = "butterfly"']
)
def test_a_tuning_that_is_yet_to_be_made_can_be_applied_and_held(tmp_path, settings):
    shifters = {"shifters": ["shifters"]}
    devices = shifters | {"detectors": ["detectors"], "transmitter": "transmitter"}
    calls = [
        ("tune_circuit", devices | {"previous": "latest"}),
        ("apply_tuning", shifters | {"tuning": 3}),
        ("hold_tuning", devices | {"tuning": "latest"}),
        ("hold_tuning", devices | {"tuning": "latest", "period": -1}),
    ]
    requests = [{"name": name, "args": [], "kwargs": kwargs} for name, kwargs in calls]
    with start_session(simulated_bench(tmp_path, settings), tmp_path / "c", queued=True) as session:
        *good, faulty = rehearse(session, requests)
    assert good == [""] * 3 and "period" in faulty
