"""Times the small jobs on `plots` beside an earlier release, in turns.

The release is exported from git, and each side runs in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.workloads import survey

ROOT = Path(__file__).parents[1]
# This runs under every release, so it uses only what the first one had.
SCRIPT = """
import json, sys, timeit, warnings
import numpy as np
import ordination_xp as ox

warnings.simplefilter("ignore")
data = np.load(sys.argv[1])
y, env, traits, x = (data[name] for name in ("community", "env", "traits", "predictor"))
cca, dc_ca, coca = ox.cca(y, env), ox.dc_ca(y, env, traits), ox.coca(y, x, n_axes=5)
calls = {
    "CCA test": lambda: ox.permutation_test(cca, 9999, seed=1),
    "dc-CA max test": lambda: ox.permutation_test(dc_ca, 9999, seed=1),
    "CO-CA leave-one-out": lambda: ox.cross_validate(coca),
}
times = {name: timeit.repeat(call, number=1, repeat=12)[1:] for name, call in calls.items()}
print(json.dumps({name: np.median(seconds) for name, seconds in times.items()}))
"""


def seconds_under(checkout, workload):
    path = os.pathsep.join([str(checkout), str(checkout / "backends")])
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, workload],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="14d5ca9", help="default: that of 0.1.0")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        release, workload = Path(temporary), Path(temporary, "plots.npz")
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        np.savez(workload, **survey("plots"))
        rounds = [
            (seconds_under(release, workload), seconds_under(ROOT, workload))
            for _ in range(options.rounds)
        ]
    print(f"| job | {options.commit} (ms) | now (ms) | times faster |\n|" + " --- |" * 4)
    for name in rounds[0][0]:
        then, now = np.array([[side[name] for side in sides] for sides in rounds]).T
        ratios = then / now
        print(
            f"| {name} | {1e3 * np.median(then):.0f} | {1e3 * np.median(now):.0f} "
            f"| {np.median(ratios):.2f}× ({ratios.min():.2f}–{ratios.max():.2f}) |"
        )


if __name__ == "__main__":
    main()
