import json

import numpy as np
import pytest

from gm_bluesky import Codebook, InputError
from gm_bluesky.sim import SimBench, standard
from harness.drive import learn


def test_survives_json_and_its_phases_are_orthogonal():
    codebook = learn(SimBench(standard()), 0)
    again = Codebook.from_dict(json.loads(json.dumps(codebook.to_dict())))
    assert again.to_dict() == codebook.to_dict()
    fields = np.exp(1j * again.phases)
    assert np.abs(fields @ fields.conj().T) / 4 == pytest.approx(np.eye(4), abs=0.05)


def test_prints_as_a_table_with_users_text_escaped():
    codebook = Codebook([[1, 2], [3, 4.5]], [0.9, 0.812], False, "<b>why</b>")
    assert str(codebook).splitlines()[-1].split() == ["2", "81.2", "%", "3.00", "4.50"]
    assert "NOT ok. <b>why</b>" in str(codebook)
    assert "&lt;b&gt;why" in codebook._repr_html_()


def test_a_large_one_shows_its_worst_ports_on_one_screen():
    shares = np.full(64, 0.97)
    shares[49] = 0.5
    lines = str(Codebook(np.ones((64, 64)), shares)).splitlines()
    assert len(lines) < 24 and max(map(len, lines)) <= 100
    assert any(line.split()[:2] == ["50", "50.0"] for line in lines)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"volts": [[1, 2]], "shares": [1]}, "no 'format'"),
        ({"format": 4}, "Upgrade"),
        ({"format": 1, "volts": [[1, 2]]}, "no 'shares'"),
        ({"format": 1, "volts": [[1, None]], "shares": [1]}, "finite"),
        ({"format": 1, "volts": [[1, 2], [3]], "shares": [1, 1]}, "regular"),
        ({"format": 1, "volts": [[1, 2]], "shares": [1, 1]}, "shares of shape"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(InputError, match=message):
        Codebook.from_dict(data)
