"""`compare` beside PGLib's published gaps, and `check` beside the bounds that it recomputes."""

import csv
import tempfile
from pathlib import Path

import opfrelax as opf
from benchmarks.feeders import DATA, master
from benchmarks.measure import print_table, timed

PUBLISHED = {
    "case3_lmbd": (1.32, 1.22),
    "case30_ieee": (18.84, 18.81),
    "case118_ieee": (0.91, 0.79),
}
LEAST_LOSS = {"loads": "constant-power", "vmin": 0.8, "vmax": 1.2}


def pglib(name):
    return next(DATA.glob(f"pglib*/pglib_opf_{name}.m"))


def stressed():
    for row in csv.DictReader((DATA / "pglib-stressed" / "reference.csv").read_text().splitlines()):
        yield (
            row["case"].removeprefix("pglib_opf_"),
            (row["soc_gap_percent"], row["qc_gap_percent"]),
        )


def compared(name, published):
    soc, qc = (f"{100 * gap:.2f}" for gap in opf.compare(pglib(name), ["socp", "qc-classic"]).gap)
    return name, soc, published[0], qc, published[1]


def checked(name, case, method, **options):
    result = opf.solve(case, method, **options)
    with tempfile.TemporaryDirectory() as folder:
        writing, _ = timed(lambda: result.write_proof(Path(folder, "proof.json")))
        checking, outcome = timed(lambda: opf.check(Path(folder, "proof.json")))
    apart = outcome.checked_bound / outcome.claimed_bound - 1
    return name, method, outcome.holds, f"{apart:.0e}", f"{writing:.1f}", f"{checking:.1f}"


if __name__ == "__main__":
    feeders = {name: name for name in ("sce47", "sce56", "ieee13", "ieee34", "ieee37", "ieee123")}
    feeders["8500"] = master("8500")
    rows = [compared(*each) for each in (*PUBLISHED.items(), *stressed())]
    print_table("Gaps in percent", ["case", "socp", "published", "qc-classic", "published"], rows)
    rows = [checked(name, case, "auto", **LEAST_LOSS) for name, case in feeders.items()]
    rows += [checked("case118", pglib("case118_ieee"), method) for method in ("socp", "bim-sdp")]
    header = ["case", "method", "holds", "checked / claimed − 1", "writing, s", "checking, s"]
    print_table("Proofs", header, rows)
