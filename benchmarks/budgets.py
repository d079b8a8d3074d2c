"""How far each solve runs past its budget, on the public meshes, J1 and the solar feeders.

    python -m benchmarks.budgets [--budgets 2 10 60] [--processor] [PATTERN ...]

A solve may overrun by 10% or 2 s, and the exit code is 1 if any does by more. `blind` is the
longest stretch of processor time between two looks at the deadline: the overrun of a budget that
ran out as it began. With `--processor` the budget counts processor time too, for a busy machine.
"""

import argparse
import sys
import time
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from unittest.mock import patch

import opfrelax as opf
from benchmarks import proof
from benchmarks.feeders import DATA, synthetic_multiphase
from benchmarks.search import SOLAR
from opfrelax.search import clock

SHARE, SECONDS = 0.1, 2.0
PLUMBING = {"budgets", "clock", "_deadline"}


def cases():
    """Each name, with what reads its network, and the options."""
    for path in sorted(DATA.glob("pglib*/*.m")):
        yield f"mesh/{path.stem.removeprefix('pglib_opf_')}", partial(opf.read, path), {}
    yield "mesh110/plain", partial(opf.read, proof.MESH), proof.WIDE
    yield "mesh110/plants", lambda: proof.with_solar(opf.read(proof.MESH)), proof.WIDE
    yield "J1", partial(opf.read, DATA / "opendss/J1/Master_withPV.dss"), {"vmin": 0.9, "vmax": 1.1}
    for name, (vmin, vmax) in SOLAR.items():
        options = {"objective": "curtailment", "vmin": vmin, "vmax": vmax}
        yield f"solar/{name}", partial(opf.read, DATA / f"solar/{name}.dss"), options
    yield "synthetic", many_plants, {}


def many_plants():
    """48,000 nodes, with 1,300 single-phase plants."""
    return proof.with_solar(synthetic_multiphase(16_000).replace(devices=[]), 1300)


class Looks:
    """The longest stretch between two calls of `note`, and who made them."""

    def __init__(self):
        self.longest, self._last = (0.0, ""), (time.process_time(), "start")

    def note(self, name=None):
        frame = sys._getframe(1)
        while frame.f_back and Path(frame.f_code.co_filename).stem in PLUMBING:
            frame = frame.f_back
        now, here = (
            time.process_time(),
            name or f"{Path(frame.f_code.co_filename).stem}:{frame.f_lineno}",
        )
        self.longest = max(self.longest, (now - self._last[0], f"{self._last[1]} to {here}"))
        self._last = now, here


def measured(net, options, budget, timer):
    """The result, its seconds, and the longest blind stretch with its two ends."""
    looks, started = Looks(), timer()

    def left(own):
        looks.note()
        return own.budget - (timer() - started)

    with patch.object(clock.Clock, "left", property(left)):
        result = opf.solve(net, budget=budget, **options)
    seconds = timer() - started
    looks.note("end")
    return result, seconds, looks.longest


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--budgets", nargs="+", type=float, default=[2, 10, 60])
    parser.add_argument("--processor", action="store_true")
    given, late = parser.parse_args(), 0
    timer = time.process_time if given.processor else time.perf_counter
    print(f"| case | budget | status | s | late | blind, s | between |\n{'|---' * 7}|")
    opf.solve("sce47", "socp")  # so that no case pays for the imports
    for name, read, options in cases():
        if not any(fnmatch(name, pattern) for pattern in given.patterns):
            continue
        for budget in sorted(given.budgets):
            result, seconds, (blind, where) = measured(read(), options, budget, timer)
            late += (is_late := seconds > budget + max(SHARE * budget, SECONDS))
            cells = [name, f"{budget:g}", proof.verdict(result), f"{seconds:.1f}", "yes" * is_late]
            print(f"| {' | '.join(cells)} | {blind:.2f} | {where} |", flush=True)
            if seconds < budget and result.status == "optimal":
                break  # a larger budget changes nothing
    sys.exit(f"{late} solves were late" if late else 0)


if __name__ == "__main__":
    main()
