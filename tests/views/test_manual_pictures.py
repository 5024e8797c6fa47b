"""The script that redraws the manual's pictures."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"


@pytest.mark.slow
def test_it_draws_exactly_the_pictures_that_the_manual_uses(tmp_path):
    subprocess.run([sys.executable, IMAGES / "draw.py", tmp_path], check=True, cwd=tmp_path)
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    used = set(re.findall(r"images/([\w-]+\.png)", text))
    assert {file.name for file in tmp_path.iterdir()} == used
    assert {file.name for file in IMAGES.glob("*.png")} == used
    for name in used:
        with Image.open(tmp_path / name) as picture:
            assert picture.width >= 500 and len(picture.getcolors()) > 20
