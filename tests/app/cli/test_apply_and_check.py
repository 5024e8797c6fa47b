import pytest

from tests.app.cli.command import call, hardware_bench, record, simulated_bench


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    catalog = tmp_path_factory.mktemp("catalog")
    return catalog, call("calibrate", "--seed", 0, "--catalog", catalog, "--json").json["uid"]


def test_a_good_codebook_passes_its_check(learned):
    catalog, uid = learned
    done = call("check", "--codebook", "--catalog", catalog, "--json")
    assert (done.status, done.json["ok"]) == (0, True)
    start = record(catalog, done.json["uid"]).start
    assert (start["plan_name"], start["plan_args"]["codebook"]) == ("check_codebook", uid)


def test_another_bench_s_codebook_warns_and_fails_its_check(learned, tmp_path, caplog):
    catalog, uid = learned
    bench = simulated_bench(tmp_path, "seed = 3", "other")
    done = call("check", "--codebook", uid, "--bench", bench, "--catalog", catalog)
    assert done.status == 1 and f"gm-bluesky calibrate --bench {bench} --catalog" in done.err
    assert f"run {uid[:8]} is from the bench 'standard', and this is 'other'" in caplog.text


@pytest.mark.parametrize(
    ("preset", "words", "fix"),
    [
        ("standard", [], "--port 1 to 4"),
        ("standard", ["--tuning", "latest"], "no circuit"),
        ("tunable", ["--port", 1], "Leave out --port"),
        ("tunable", [], "no verified tuning"),
    ],
)
def test_apply_says_what_the_bench_needs(tmp_path, preset, words, fix):
    bench = simulated_bench(tmp_path, f'preset = "{preset}"')
    done = call("apply", *words, "--bench", bench, "--catalog", tmp_path / "catalog")
    assert done.status == 1 and fix in done.err


def test_hardware_is_said_to_be_real(tmp_path):
    done = call("check", "--bench", hardware_bench(tmp_path))
    assert done.err.startswith("Bench: lab (real hardware)\n")
