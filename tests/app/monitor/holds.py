"""Documents of a phase lock made to order, whose true corrections are known."""

import json
import time

import event_model
import numpy as np

from gm_bluesky.records.run import result_row

V2PI = 10.0


class Hold:
    """Sends its start to `callback` at once, and the rest on request."""

    def __init__(self, callback, ports=4, when=None, v2pi=V2PI, args=(), **md):
        self._callback, self._streams, self.ports = callback, {}, ports
        self.time = when or time.time()
        bench = {"limits": [[0] * ports, [75] * ports], "ports": ports, "actuator": "linear"}
        layout = {"format": 3, "view": "hold", "ports": ports, "mirrors": ports, "bench": bench}
        layout["expected_readings"] = dict(args).get("num")
        md = {"plan_name": "hold_codeword", "plan_args": dict(args), "gm": layout} | md
        self._run = event_model.compose_run(time=self.time, metadata=md, validate=False)
        self.uid = self._run.start_doc["uid"]
        callback("start", self._run.start_doc)
        details = json.dumps({"volts_per_turn": v2pi and [v2pi] * ports, "model": None})
        self.emit("previous_result", {"details": [details], "worst_share": [0.98]})

    def read(self, count=2, *, volts=None, stage="hold", used=1, rate=100.0, **more):
        volts = np.full((count, self.ports), 30.0) if volts is None else volts
        count = len(volts)
        shares = np.random.default_rng(0).uniform(0, 0.02 / self.ports, (count, self.ports))
        shares[:, 1] = 0.99
        times = self.time + np.arange(1, count + 1) / rate
        self.time = times[-1]
        labels = {"gm_stage": stage, "gm_used": used, "gm_port": 2, "gm_share": 0.99} | more
        columns = {"gm_volts": volts, "gm_shares": shares, "gm_time": times.tolist()}
        self.emit("primary", columns | {key: [value] * count for key, value in labels.items()})

    def end(self, ok=True, reason="", details=None):
        row = result_row(ok, reason, 0.99, 1, details or {})
        self.emit("result", {key: [value] for key, value in row.items()})
        self._callback("stop", self._run.compose_stop())

    def emit(self, stream, columns):
        if stream not in self._streams:
            keys = {key: {"source": "test", "dtype": "number", "shape": []} for key in columns}
            bundle = self._run.compose_descriptor(name=stream, data_keys=keys, validate=False)
            self._streams[stream] = [bundle.descriptor_doc["uid"], 1]
            self._callback("descriptor", bundle.descriptor_doc)
        uid, first = self._streams[stream]
        numbers = list(range(first, first + len(next(iter(columns.values())))))
        self._streams[stream][1] += len(numbers)
        page = {"uid": list(map(str, numbers)), "time": [float(self.time)] * len(numbers)}
        page |= {"data": columns, "timestamps": {}, "seq_num": numbers, "descriptor": uid}
        self._callback("event_page", page)


def dithered(phases, seed=0):
    """The volts of a first reading, and then of a pair at ±0.1 rad about each row of `phases`."""
    dither = np.random.default_rng(seed).choice([-0.1, 0.1], phases.shape)
    pairs = np.hstack([phases + dither, phases - dither]).reshape(-1, phases.shape[1])
    return 30 + np.vstack([phases[0], pairs]) * V2PI / (2 * np.pi)
