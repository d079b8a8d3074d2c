"""Gaps on PGLib-OPF's stressed cases beside the published ones, and with `tighten`.

The one argument is the budget for each tightening, in seconds: 60 if it is left out.
"""

import csv
import sys

import opfrelax as opf
from benchmarks.feeders import DATA
from benchmarks.measure import print_table, timed

TIGHTENED = ("case3_lmbd__api", "case3_lmbd__sad", "case5_pjm", "case24_ieee_rts__sad")


def stressed(published):
    net = opf.read(DATA / "pglib-stressed" / f"{published['case']}.m")
    soc, qc = (opf.solve(net, method) for method in ("socp", "qc"))
    seconds, auto = timed(lambda: opf.solve(net))
    gaps = [f"{100 * (1 - result.lower_bound / auto.objective):.2f}" for result in (soc, qc, auto)]
    theirs = published["soc_gap_percent"], published["qc_gap_percent"]
    name = published["case"].removeprefix("pglib_opf_")
    return name, gaps[0], theirs[0], gaps[1], theirs[1], gaps[2], f"{seconds:.1f}"


def tightened(name, budget):
    net = opf.read(next(DATA.glob(f"pglib*/pglib_opf_{name}.m")))
    seconds, result = timed(lambda: opf.solve(net, tighten=True, budget=budget))
    steps = result.history
    close = steps.seconds[steps.lower_bound >= 0.99 * result.objective].min()
    return name, result.status, f"{100 * result.gap:.2g}", f"{close:.1f}", f"{seconds:.1f}"


if __name__ == "__main__":
    if not (reference := DATA / "pglib-stressed" / "reference.csv").is_file():
        raise SystemExit("point OPFRELAX_TEST_DATA at a folder with pglib/ and pglib-stressed/")
    header = ["case", "socp", "published SOC", "qc", "published QC", "auto", "auto, s"]
    rows = csv.DictReader(reference.read_text().splitlines())
    print_table("Gaps in percent", header, [stressed(row) for row in rows])
    budget = float(sys.argv[1]) if sys.argv[1:] else 60.0
    header = ["case", "status", "gap, %", "s to 1%", "s in all"]
    print_table("With tighten", header, [tightened(name, budget) for name in TIGHTENED])
