"""The figure of §6.5.2: the time of the SOCP against that of the dense SDP."""

from matplotlib.figure import Figure

from benchmarks.thesis import table_6_1
from benchmarks.thesis.reporting import beside, markdown, printed, seconds


def _draw(runs, theirs, path):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    ours, thesis = figure.subplots(1, 2, sharex=True, sharey=True)
    buses = {name: len(m.net.buses) for name, m in runs.items()}
    for key, marker in (("socp", "o-"), ("sdp", "s-")):
        done = [name for name, m in runs.items() if key == "socp" or table_6_1.sdp_agrees(m)]
        times = [seconds(getattr(runs[name], key)) for name in done]
        ours.semilogy([buses[name] for name in done], times, marker, label=key.upper())
        times = [float(theirs[name][f"{key}_seconds"]) for name in runs]
        thesis.semilogy(list(buses.values()), times, marker)
    ours.set(title="opfrelax", xlabel="Buses", ylabel="Seconds")
    thesis.set(title="As printed in Table 6.1", xlabel="Buses")
    ours.legend()
    figure.savefig(path, dpi=120)


def run(quick, out):
    runs = {name: table_6_1.measured(name, quick) for name in table_6_1.names(quick)}
    runs, theirs = (
        dict(sorted(runs.items(), key=lambda r: len(r[1].net.buses))),
        printed("table_6_1"),
    )
    _draw(runs, theirs, out / "figure_6_1.png")
    rows = []
    for name, m in runs.items():
        ratio = f"{seconds(m.sdp) / seconds(m.socp):.1f}" if table_6_1.sdp_agrees(m) else "none"
        theirs_ratio = float(theirs[name]["sdp_seconds"]) / float(theirs[name]["socp_seconds"])
        rows.append([name, len(m.net.buses), beside(ratio, f"{theirs_ratio:.1f}")])
    return f"""### Figure 6.1: the time of the SOCP against the SDP

![Seconds against buses](figure_6_1.png)

Ours [printed]. An SDP that was refused or did not converge has no point.

{markdown(["Network", "Buses", "SDP time ÷ SOCP time"], rows)}

The solvers and machines differ, so only the trend compares.
"""
