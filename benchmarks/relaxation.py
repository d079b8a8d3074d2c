"""bfm-sdp against the textbook CVXPY model, and where its time goes on the 8500-node feeder."""

import opfrelax as opf
from benchmarks import textbook
from benchmarks.feeders import master
from benchmarks.measure import in_new_process, peak_megabytes, print_table, timed

OPTIONS = {"loads": "constant-power", "vmin": 0.8, "vmax": 1.2}


def against_textbook(name):
    net = opf.read(master(name))
    ours, result = timed(lambda: opf.solve(net, "bfm-sdp", **OPTIONS), repeats=3)
    theirs, loss = timed(lambda: textbook.solve(net, OPTIONS["vmin"], OPTIONS["vmax"]))
    answers = (
        f"{result.objective:.5f}, {result.status}",
        "failed" if loss is None else f"{loss[0]:.5f}",
    )
    return name, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}×", *answers


def large_feeder():
    opf.solve(opf.read("sce47"), "socp")  # loads CVXPY
    result = opf.solve(opf.read(master("8500")), "bfm-sdp", **OPTIONS)
    seconds = [result.seconds[stage] for stage in ("build", "solve", "verify")]
    shown = [f"{value:.2f}" for value in seconds]
    return result.status, *shown, f"{seconds[0] / sum(seconds):.0%}", f"{peak_megabytes():.0f}"


if __name__ == "__main__":
    print_table(
        "bfm-sdp on the 8500-node feeder",
        ["status", "build and compile, s", "solver, s", "verify, s", "build's share", "peak MB"],
        [in_new_process(large_feeder)],
    )
    print_table(
        "bfm-sdp against the textbook model",
        ["feeder", "ours, s", "textbook, s", "ratio", "our loss, kW", "its loss, kW"],
        [against_textbook(name) for name in ("IEEE 123", "LV")],
    )
