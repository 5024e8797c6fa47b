"""Headless Chromium, driven over the pipes of its DevTools protocol."""

import base64
import contextlib
import json
import os
import shutil
import subprocess

from tests.app.cli.command import wait_for


class Tab:
    """`events` has what the browser reported, such as requests and errors."""

    def __init__(self, commands, answers):
        self._commands, self._answers, self._rest = commands, answers, b""
        self._count, self._session, self.events = 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._commands.write(json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self._rest:
                more = self._answers.read(1 << 20)
                assert more, "Chromium has ended"
                self._rest += more
            line, _, self._rest = self._rest.partition(b"\0")
            if (answer := json.loads(line)).get("id") == self._count:
                return answer["result"]
            self.events.append(answer)

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        return answer["result"].get("value")

    def wait_for_text(self, *texts):
        wait_for(lambda: all(t in (self.value("document.body.innerText") or "") for t in texts))

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def reported(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def errors(self):
        logged = [found["entry"] for found in self.reported("Log.entryAdded")]
        thrown = self.reported("Runtime.exceptionThrown")
        return thrown + [entry for entry in logged if entry["level"] == "error"]


@contextlib.contextmanager
def chromium(profile):
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "remote-debugging-pipe"]
    flags += [f"user-data-dir={profile}", *["no-sandbox"] * (os.geteuid() == 0)]
    # Chromium takes commands on descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"]
    command += [shutil.which("chromium"), *(f"--{flag}" for flag in flags)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        try:
            yield Tab(process.stdin, process.stdout)
        finally:
            process.terminate()
