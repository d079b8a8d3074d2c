"""The gradient path against OpenDSS and the relaxation, and how it grows with the feeder."""

import opendssdirect

import opfrelax as opf
from benchmarks.feeders import master, synthetic
from benchmarks.measure import in_new_process, peak_megabytes, print_table, timed

OPTIONS = {"loads": "constant-power", "vmin": 0.8, "vmax": 1.2}


def opendss_seconds(path):
    """To compile and solve once, at OpenDSS's default tolerance."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)

    def run():
        engine.Text.Commands(["clear", f'redirect "{path}"', "set maxiterations=100", "solve"])
        assert engine.Solution.Converged()

    return timed(run, repeats=5)[0]


def against_opendss():
    net = opf.read(master("8500")).replace()  # a copy, without the reader's circuit and flow
    reference = opendss_seconds(master("8500"))
    sites = sorted({load.bus for load in net.loads})[:1000:2]
    solar = net.add(*(opf.Inverter(f"pv{k}", bus, 6, 4) for k, bus in enumerate(sites)))
    floor = opf.solve(solar, **OPTIONS).vmin_pu + 0.002
    runs = {
        "power flow, loads as given": (lambda: opf.power_flow(net), 5),
        "gradient": (lambda: opf.solve(net, "gradient", **OPTIONS), 5),
        "bfm-sdp": (lambda: opf.solve(net, "bfm-sdp", **OPTIONS), 2),
    }
    for method in ("gradient", "bfm-sdp"):
        runs[f"{method}, 500 inverters, lower limit binding"] = (
            lambda method=method: opf.solve(solar, method, **{**OPTIONS, "vmin": floor}),
            1,
        )
    rows, times = [("OpenDSS, compile and solve", f"{reference:.3f}", "1", "", "")], {}
    for name, (run, repeats) in runs.items():
        times[name], result = timed(run, repeats)
        verdict = (
            (f"{result.objective:.4f}", f"{result.status}, {result.gap:.0e}")
            if hasattr(result, "gap")
            else ("", "")
        )
        rows.append((name, f"{times[name]:.3f}", f"{times[name] / reference:.2f}", *verdict))
    print_table("The 8500-node feeder", ["run", "s", "× OpenDSS", "loss, kW", "status, gap"], rows)
    ratio = times["bfm-sdp"] / times["gradient"]
    print(f"\nbfm-sdp takes {ratio:.0f}× as long as gradient; the thesis has 70×.")


def at_size(buses, chain):
    opf.solve(synthetic(100))
    before = peak_megabytes()
    net = synthetic(buses, chain=chain)
    seconds, result = timed(lambda: opf.solve(net, "gradient"), repeats=2)
    return (
        seconds,
        peak_megabytes(),
        peak_megabytes() - before,
        f"{result.status}, {result.gap:.0e}",
    )


def growth():
    sizes = {
        "10,000": (10_000, False),
        "100,000": (100_000, False),
        "10,000 in a chain": (10_000, True),
    }
    runs = {name: in_new_process(at_size, *size) for name, size in sizes.items()}
    rows = [(name, f"{r[0]:.2f}", f"{r[1]:.0f}", f"{r[2]:.0f}", r[3]) for name, r in runs.items()]
    print_table(
        "Synthetic feeders", ["buses", "s", "peak MB", "MB above idle", "status, gap"], rows
    )
    small, large = runs["10,000"], runs["100,000"]
    time, memory = large[0] / small[0], large[2] / small[2]
    print(f"\nTen times the buses: {time:.1f}× the time, {memory:.1f}× the memory above idle.")


if __name__ == "__main__":
    growth()
    against_opendss()
