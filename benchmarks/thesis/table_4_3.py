"""Table 4.3: the linear power flow against the exact one, at the optimal injections."""

from dataclasses import replace

import opfrelax as opf
from benchmarks.thesis import chapter_4, networks
from benchmarks.thesis.reporting import beside, markdown

_LEAST_FLOW = 0.01  # of the largest: a relative error means little on a line that carries nothing


def _at_optimum(name):
    devices = chapter_4.solved(name, "bfm-sdp", True, 0.10).devices
    fixed = [
        opf.Load(f"{d.device}.{d.phase}", d.bus, -d.kw, -d.kvar, phases=(d.phase,))
        for d in devices.itertuples()
    ]
    return networks.multiphase(name).replace(devices=()).add(*fixed)


def _power(flow):
    return (flow.branches.kw_from + 1j * flow.branches.kvar_from).to_numpy()


def _flows(net):
    return opf.power_flow(net, "exact"), opf.power_flow(net, "linear")


def _voltage_error(exact, linear):
    return (exact.buses.vm_pu - linear.buses.vm_pu).abs().max()


def _power_error(exact, linear):
    size, error = abs(_power(exact)), abs(_power(exact) - _power(linear))
    loaded = size >= _LEAST_FLOW * size.max()
    return 100 * (error[loaded] / size[loaded]).max()


def _forced_error(name):
    """In percent. The head's flow is at most the load plus the loss, and misses the whole loss."""
    loss = float(chapter_4.printed_row("table_4_2", name)["bfm_kw"])
    load = abs(sum(complex(d.kw, d.kvar) for d in networks.multiphase(name).loads))
    return 100 * loss / (load + loss)


def _reading(name):
    flows = _flows(networks.impedances_times(_at_optimum(name), 1 / 3))
    theirs = chapter_4.printed_row("table_4_3", name)
    return [
        name,
        beside(f"{_forced_error(name):.1f}", theirs["power_error_percent"]),
        beside(f"{_voltage_error(*flows):.1e}", theirs["voltage_error_pu"]),
        beside(f"{_power_error(*flows):.1f}", theirs["power_error_percent"]),
    ]


def _row(name):
    net, theirs = _at_optimum(name), chapter_4.printed_row("table_4_3", name)
    exact, linear = _flows(net)
    half = net.replace(loads=[replace(s, kw=s.kw / 2, kvar=s.kvar / 2) for s in net.loads])
    return [
        name,
        beside(f"{sum(exact.seconds.values()):.3f}", theirs["exact_seconds"]),
        beside(f"{sum(linear.seconds.values()):.3f}", theirs["linear_seconds"]),
        beside(f"{_voltage_error(exact, linear):.1e}", theirs["voltage_error_pu"]),
        beside(f"{_power_error(exact, linear):.1f}", theirs["power_error_percent"]),
        f"{_voltage_error(*_flows(half)):.1e}",
    ]


def run(quick, out):
    header = ["Network", "Exact, s", "Linear, s", "Worst V error, pu", "Worst S error, %"]
    header += ["V error at half load"]
    other = [
        "Network",
        "Least S error that Table 4.2 allows, %",
        "V error, z ÷ 3",
        "S error, z ÷ 3",
    ]
    ieee = [name for name in chapter_4.names(quick) if name in networks.HEADS]
    return f"""### Table 4.3: accuracy of the linear power flow

Ours [printed]. The S error is on a line's complex power, summed over phases, among the lines that
carry {_LEAST_FLOW:.0%} of the largest flow or more.

{markdown(header, [_row(name) for name in chapter_4.names(quick)])}

Our V errors fall fourfold or more at half load, so they are the second-order terms that (4.12)
leaves out, and no slip of first order.

{markdown(other, [_reading(name) for name in ieee])}

**Tables 4.2 and 4.3 contradict each other.** The linear model has no losses, so at the head of a
feeder it misses at least those. The printed losses force larger S errors than the printed ones.

**A likely cause** is a third of the impedance, as from a per-phase load on a three-phase base. That
brings every entry much nearer, but meets none.
"""
