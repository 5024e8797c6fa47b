"""`tune`, and `hold` on a bench with a circuit."""

import pytest

from tests.app.cli.command import call, journals, record, simulated_bench


@pytest.mark.slow
def test_with_no_bench_the_simulated_chip_is_tuned_held_and_tuned_again(tmp_path):
    common = "--catalog", tmp_path, "--seed", 0
    first = call("tune", *common, "--json", "--verify", 3, "--md", "sample=chip7")
    assert first.status == 0 and min(first.json["shares"]) > 0.97 and "readings/s" in first.err
    assert sorted(first.json["ports"]) == [1, 2, 3, 4] and sum(first.json["measured"]) == 3
    start = record(tmp_path, first.json["uid"]).start
    assert (start["bench"], start["sample"]) == ("tunable-chip", "chip7")
    held = call("hold", *common, "--json", "--tuning", "latest", "--num", 30)
    assert held.status == 0 and held.json["mean_share"] > 0.97
    assert record(tmp_path, held.json["uid"]).start["plan_args"]["tuning"] == first.json["uid"]
    again = call("tune", *common, "--previous", "latest")
    tuning = record(tmp_path, again.out.split()[-1]).tuning
    assert again.status == 0 and tuning.readings < first.json["readings"]
    assert str(tuning) in again.out and "gm-bluesky hold --tuning latest" in again.err


@pytest.mark.slow
def test_hold_takes_the_latest_tuning_of_a_bench_with_a_circuit(tmp_path):
    bench = simulated_bench(tmp_path, 'preset = "time_bins"\nports = 2')
    common = "--bench", bench, "--catalog", tmp_path / "catalog", "--json"
    assert "gm-bluesky tune" in call("hold", *common).err
    uid = call("tune", *common, "--seed", 0).json["uid"]
    held = call("hold", *common, "--num", 10).json
    assert record(tmp_path / "catalog", held["uid"]).start["plan_args"]["tuning"] == uid


@pytest.mark.slow
def test_a_tuning_that_is_not_ok_is_status_1(tmp_path):
    bench = simulated_bench(tmp_path, 'preset = "tunable"\ndead_mirrors = [3]')
    result = call("tune", "--bench", bench, "--catalog", tmp_path / "c", "--json", "--seed", 0)
    assert (result.status, result.json["ok"]) == (1, False)
    assert f"the tuning is not ok. {result.json['reason']}" in result.err


@pytest.mark.parametrize(
    ("preset", "words", "fix"),
    [
        ("tunable", ["calibrate"], "Use `gm-bluesky tune --bench "),
        ("tunable", ["hold", "--port", 1], "Leave out --port"),
        ("tunable", ["hold", "--codebook", "latest"], "Leave out --port and --codebook"),
        ("standard", ["tune"], "Add [circuit] and [transmitter]"),
        ("standard", ["hold", "--tuning", "latest"], "Add [circuit] and [transmitter]"),
    ],
)
def test_a_command_for_the_other_kind_of_bench_is_refused(tmp_path, preset, words, fix):
    bench = simulated_bench(tmp_path, f'preset = "{preset}"')
    result = call(*words, "--bench", bench, "--catalog", tmp_path / "catalog")
    assert result.status == 1 and fix in result.err and not journals(tmp_path / "catalog")
