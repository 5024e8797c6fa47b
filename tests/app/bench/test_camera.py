"""From the camera's starter file to a held codeword."""

import shutil

import numpy as np
import pytest

from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.session.plans import bind_plans
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.errors import InputError
from gm_bluesky.sim.camera import SimCamera
from tests.app.cli.command import call


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / shutil.copy(starter_folder() / "devices" / "camera.toml", "camera.toml")


@pytest.fixture
def spots_only(monkeypatch):
    """Ends `check --move` once it has the regions; the rest has tests of its own."""

    def stop(bench, findings):
        findings.problems.append("stopped")

    monkeypatch.setattr("gm_bluesky.app.bench.moving_check.inspect_detectors", stop)


@pytest.mark.slow
def test_the_printed_regions_meet_the_standard_targets(RE, file, spots_only):
    with pytest.raises(InputError, match="check --move` finds them"):
        load_bench(file)
    printed = call("check", "--move", "--bench", file).out
    assert (file.parent / "spots.png").stat().st_size > 10_000
    start = printed.index("regions = [")
    file.write_text(file.read_text() + printed[start : printed.index("\n]", start) + 2])
    checked = call("check", "--json", "--bench", file).json
    assert checked["ok"] and not checked["notes"]

    bench = load_bench(file)
    regions, truth = bench.detectors.driver.regions, bench.sim.truth
    assert np.abs(regions[:, :2] + regions[:, 2:] / 2 - SimCamera(bench.sim).centres).max() < 1
    plans, devices = bind_plans(bench, None), ([bench.detectors], [bench.mirrors])
    codebook = RE(plans["learn_codebook"](*devices, seed=0)).plan_result
    assert codebook.ok and codebook.readings <= 96
    for port in range(1, 17):
        RE(plans["apply_codeword"]([bench.mirrors], codebook, port))
        assert truth.shares()[port - 1] > 0.995 * truth.ceilings()[port - 1]
    assert RE(plans["hold_codeword"](*devices, codebook, 3, num=20)).plan_result.ok


def test_regions_that_have_slipped_are_named_and_keep_their_ports(file, spots_only):
    regions = "regions = [[43, 43, 14, 14], [23, 23, 14, 14], [43, 17, 14, 14], [23, 43, 14, 14]]"
    file.write_text(file.read_text().replace("ports = 16", "ports = 4") + regions)
    found = call("check", "--move", "--json", "--bench", file).json
    assert "off the spots at port 3." in found["notes"][0]
    assert np.round(np.divide(found["regions"], 20))[:, :2].tolist() == [
        [2, 2],
        [1, 1],
        [2, 1],
        [1, 2],
    ]


def test_regions_that_see_no_light_are_found_again(file, spots_only):
    regions = [[x, 66, 6, 6] for x in (20, 30, 40, 50)]
    file.write_text(file.read_text().replace("ports = 16", "ports = 4") + f"regions = {regions}")
    assert "No light" in call("check", "--bench", file).err
    assert len(call("check", "--move", "--json", "--bench", file).json["regions"]) == 4


def test_a_missing_spot_is_a_problem(file):
    file.write_text(file.read_text().replace("ports = 16", "ports = 4\ndead_detectors = [2]"))
    file.write_text(file.read_text().replace("seed = 0", "detector_noise = 0"))
    result = call("check", "--move", "--bench", file)
    assert result.status == 1 and "shows 3 spots" in result.err and "regions = " not in result.out


@pytest.mark.parametrize(("exposure", "words"), [(1.3, "will saturate"), (5, "is saturated")])
def test_too_long_an_exposure_is_told(file, exposure, words):
    text = file.read_text().replace("{}", f"{{exposure = {exposure}}}").replace("= 16", "= 4")
    regions = [[x, y, 14, 14] for y in (23, 43) for x in (23, 43)]
    file.write_text(f"{text}regions = {regions}")
    result = call("check", "--bench", file)
    assert words in result.out + result.err


def test_old_frames_do_not_hide_the_spots_and_get_their_line(file, spots_only):
    file.write_text(file.read_text().replace("{}", "{queue = 2}").replace("= 16", "= 4"))
    with pytest.warns(UserWarning, match="2 frames from before"):
        found = call("check", "--move", "--json", "--bench", file).json
    assert "discard = 2" in found["lines"] and len(found["regions"]) == 4
