import shlex

import pytest

from gm_bluesky.app.cli import build_parser
from gm_bluesky.app.cli.hints import KEPT, with_options
from tests.app.cli.command import call, simulated_bench

GIVEN = {"bench": __file__, "ports": 8, "catalog": "my runs", "queue": "q"}
BENCH = f"--bench {shlex.quote(__file__)} --ports 8"


@pytest.mark.parametrize(
    ("text", "added"),
    [
        ("Learn one with: gm-bluesky calibrate{}", f" {BENCH} --catalog 'my runs'"),
        ("Use `gm-bluesky check --move{}` first.", f" {BENCH} --catalog 'my runs'"),
        ("See: gm-bluesky runs --all{}\nOr do not.", " --catalog 'my runs'"),
        ("`gm-bluesky queue resume{0}` or `gm-bluesky queue clear{0}`.", " --queue q"),
        ("Try: gm-bluesky calibrate --bench twin.json{}", " --catalog 'my runs'"),
        ("Send them with: gm-bluesky sync --catalog other{}", ""),
        ("This is not a gm-bluesky codebook{}", ""),
    ],
)
def test_an_offered_command_keeps_the_options_that_it_takes(text, added):
    assert with_options(text.format(""), GIVEN) == text.format(added)


@pytest.mark.parametrize("command", KEPT)
def test_every_completed_command_parses(command):
    needed = " x" * (command in ("drift", "fit", "import", "queue run"))
    needed += " -o x.csv" * (command == "export")
    words = shlex.split(with_options(f"`gm-bluesky {command}{needed}`", GIVEN).strip("`"))[1:]
    assert build_parser(words[0]).parse_args(words).catalog == "my runs"


def test_a_pasted_hint_calibrates_the_bench_that_lacked_a_codebook(tmp_path):
    bench = simulated_bench(tmp_path, "", "my bench")
    common = "--bench", bench, "--ports", 2, "--catalog", tmp_path / "my runs"
    refused = call("apply", "--port", 1, *common)
    learned = call(*shlex.split(refused.err.partition("with: gm-bluesky ")[2]), "--json")
    assert (refused.status, learned.status) == (1, 0)
    assert learned.err.count("Bench: my bench-ports2 (simulated)\n") == 1
    applied = call("apply", "--port", 2, *common, "--json")
    assert applied.json == {"port": 2, "volts": learned.json["volts"][1]}
    assert applied.err == "Bench: my bench-ports2 (simulated)\n"
