"""A year of hours on IEEE 123, each with a proof, against OpenDSS's compile and solve.

    python -m benchmarks.study [HOURS]

Each study runs in a fresh process; the start-up of its workers and the writing of its journal are
counted.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

import opfrelax as opf
from benchmarks.feeders import master

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def year(net, hours):
    """A seeded stand-in: a season and a day shared by all loads, and noise on each of them."""
    random, hour = np.random.default_rng(0), np.arange(hours)
    season = 0.85 + 0.15 * np.cos(2 * np.pi * (hour / 8760 - 0.55))
    day = 0.7 + 0.3 * np.cos(2 * np.pi * (hour - 18) / 24)
    noise = random.uniform(0.8, 1.2, (hours, len(net.loads)))
    table = pd.DataFrame(noise, columns=[f"load:{load.name}" for load in net.loads])
    return table.assign(load=season * day)


def opendss_seconds(runs=60):
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss, path, times = opendssdirect.NewContext(), master("IEEE 123").resolve(), []
    for _ in range(runs):
        started = perf_counter()
        dss("clear")
        dss(f'compile "{path}"')
        dss("solve")
        times.append(perf_counter() - started)
        assert dss.Solution.Converged()
    return statistics.median(times)


def run_study(hours, workers, loads):
    """Prints its measures as JSON, for `measure`."""
    net, peaks = opf.read(master("IEEE 123")), []
    scenarios, study = year(net, hours), opf.study

    def note_memory(done, total):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peaks.append((done / total, peak / (2**20 if sys.platform == "darwin" else 2**10)))

    with tempfile.TemporaryDirectory() as folder:
        started, journal = perf_counter(), Path(folder) / "journal"
        table = study(
            net, scenarios, loads=loads, workers=workers, journal=journal, progress=note_memory
        )
        seconds = perf_counter() - started
    measures = {
        "rows": len(table),
        "seconds": seconds,
        "optimal": int((table.status == "optimal").sum()),
        "gap": table.gap.max(),
        "early_mb": next(peak for share, peak in peaks if share >= 0.1),
        "late_mb": peaks[-1][1],
        "digest": int(pd.util.hash_pandas_object(table).sum()),
    }
    print(json.dumps(measures))


def measure(*arguments):
    code = f"from benchmarks.study import run_study; run_study{arguments!r}"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | ONE_THREAD,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def main(hours=8760):
    reference = opendss_seconds()
    one, two = (measure(hours, workers, "as-given") for workers in (1, 2))
    thesis = measure(hours, 1, "constant-power")
    reference = min(reference, opendss_seconds())
    print("| Loads | Processes | Hours | Optimal | Worst gap | Seconds | ms an hour | ÷ OpenDSS |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    runs = [("as-given", 1, one), ("as-given", 2, two), ("constant-power", 1, thesis)]
    for loads, workers, run in runs:
        each = run["seconds"] / run["rows"]
        print(
            f"| {loads} | {workers} | {run['rows']:,} | {run['optimal']:,} | {run['gap']:.1e} "
            f"| {run['seconds']:.1f} | {1e3 * each:.2f} | {each / reference:.2f} |"
        )
    print("\n| Measure | Value |\n|---|--:|")
    print(f"| OpenDSS, one compile and solve | {1e3 * reference:.2f} ms |")
    print(f"| Speed of two processes over one | {one['seconds'] / two['seconds']:.2f} |")
    print(f"| Their tables are identical | {one['digest'] == two['digest']} |")
    print(f"| Peak memory of one process, a tenth of the way in | {one['early_mb']:.0f} MB |")
    print(f"| Peak memory of one process, at the end | {one['late_mb']:.0f} MB |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
