"""Runs made to order, and other processes that record."""

import json
import subprocess
import sys
import time

import event_model
import numpy as np

from gm_bluesky.app.cli import main
from gm_bluesky.records.run import codebook_streams


def make_run(rows=(), *, when=None, status="success", stream="primary", **md):
    """The documents of a run with one event for each dictionary in `rows`."""
    run = event_model.compose_run(time=when, metadata=md, validate=False)
    documents = [("start", run.start_doc)]
    if rows:
        keys = {key: {"source": "test", "dtype": "number", "shape": []} for key in rows[0]}
        bundle = run.compose_descriptor(name=stream, data_keys=keys, validate=False)
        documents.append(("descriptor", bundle.descriptor_doc))
        for row in rows:
            stamps = dict.fromkeys(row, 1.5)
            documents.append(("event", bundle.compose_event(row, stamps, validate=False)))
    return [*documents, ("stop", run.compose_stop(status))]


def codebook_run(codebook, **md):
    """The documents of a calibration that has `codebook` and no readings."""
    run = event_model.compose_run(metadata={"gm": {"format": 1}, **md}, validate=False)
    documents = [("start", run.start_doc)]
    for name, rows in codebook_streams(codebook).items():
        keys = {key: {"source": "test", "dtype": "number", "shape": []} for key in rows[0]}
        bundle = run.compose_descriptor(name=name, data_keys=keys, validate=False)
        documents.append(("descriptor", bundle.descriptor_doc))
        for row in rows:
            stamps = dict.fromkeys(row, 1.5)
            documents.append(("event", bundle.compose_event(row, stamps, validate=False)))
    return [*documents, ("stop", run.compose_stop())]


def record(recorder, documents):
    for name, document in documents:
        recorder(name, document)
    return documents[0][1]["uid"]


def assert_identical(got, expected):
    """Equal, with NaN equal to itself, and with containers and arrays of the same types."""
    if isinstance(expected, np.generic):
        expected = expected.item()
    if isinstance(expected, dict):
        assert list(got) == list(expected)
        got, expected = list(got.values()), list(expected.values())
    assert type(got) is type(expected)
    if isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(got, expected, strict=True)
    elif isinstance(expected, list | tuple):
        for pair in zip(got, expected, strict=True):
            assert_identical(*pair)
    else:
        assert got == expected or repr(got) == repr(expected) == "nan"


def python(code, *args, **options):
    """Start another Python, whose stdin and stdout are pipes."""
    command = [sys.executable, "-u", "-c", code, *map(str, args)]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options
    )


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def command(capsys, *words, status=0):
    """Run the command line. Returns stdout, parsed if it is JSON, or stderr after a failure."""
    capsys.readouterr()
    code = main(list(map(str, words)))
    out, err = capsys.readouterr()
    assert code == status, err
    if status:
        return err
    return json.loads(out) if "--json" in words else out
