import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.app.cli.command import REPO

TYPED = """\
RE(learn_codebook([detectors], [mirrors], seed=0))
RE(count([detectors], 2))
RE(gbnm_search([detectors], [mirrors], 7))
RE(learn_codebook([detectors], [mirrors], volts_per_trun=15))
RE(count([detectors]), sample=7)
learn_codebook([detectors], [mirrors])
%mov mirrors.m2 12.5
%mov mirrors.m2 1000
%wa
%ct
print("tools:", plt.__name__, plot_run.__name__, search_runs.__name__, Receiver.__name__)
print("nm:", laser.get())
print("early:", "tiled.client" in __import__("sys").modules)
print("plan:", cat[-2].metadata["start"]["plan_name"], "ports:", detectors.size)
exit
"""


@pytest.mark.parametrize("way", ["shell", "profile"])
def test_ipython_has_the_session(way, tmp_path):
    shutil.copytree(REPO / "profile", tmp_path / "profile")
    plain = ["--simple-prompt", "--colors=nocolor"]
    command = {
        "shell": ["gm_bluesky", "shell", "--catalog", "catalog", "--", *plain],
        "profile": ["IPython", "--profile-dir=profile", *plain],
    }[way]
    done = subprocess.run(
        [sys.executable, "-m", *command],
        input=TYPED,
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | ({"GM_BLUESKY_CATALOG": "catalog"} if way == "profile" else {}),
    )
    said = done.stdout + done.stderr
    assert done.returncode == 0 and "Traceback" not in said, said
    for text in ("Things to try", "Codebook (4 ports", "detectors_pd4", "plan: learn_codebook"):
        assert text in said
    for text in ("Did you mean 'volts_per_turn'?", "sample='7'", "write RE(learn_codebook(...))"):
        assert text in said
    assert "There is no port 7" in said and "RunEngineResult" not in said
    assert re.search(r"mirrors.m2 +12.5 +0 +75", said) and "its limits are 0 to 75 V" in said
    assert "tools: matplotlib.pyplot plot_run search_runs Receiver" in said and "nm: 1550" in said
    assert "on the simulated bench 'standard'" in said
    assert "will not be saved" in said and "early: False" in said
    assert len(list(tmp_path.glob("catalog/journal/*.jsonl"))) == 2
