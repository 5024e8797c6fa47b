import pytest

from gm_bluesky.catalog import Recorder


@pytest.fixture(scope="module")
def recorder(tmp_path_factory):
    """One catalog for a whole file of tests, in a folder with an awkward name."""
    with Recorder(tmp_path_factory.mktemp("catalog") / "Messung ü 1") as recorder:
        yield recorder


@pytest.fixture
def cat(recorder):
    return recorder.catalog
