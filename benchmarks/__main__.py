"""Run every benchmark in a process of its own. Arguments, such as --quick, are passed on."""

import subprocess
import sys

NAMES = (
    *("methods", "costs", "targets", "rough", "photons", "wired", "hold", "bandwidth"),
    *("tuning", "bursts"),
    *("epics", "camera", "startup", "catalog", "files", "queue", "soak", "views"),
)

failed = False
for name in NAMES:
    print(f"\n## {name}\n", flush=True)
    failed |= bool(subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]]))
sys.exit(failed)
