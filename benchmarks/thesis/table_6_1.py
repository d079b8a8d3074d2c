"""Table 6.1: C1 margins, modification gaps and times, on single-phase networks."""

from dataclasses import dataclass
from functools import cache

import opfrelax as opf
from benchmarks.thesis import networks
from benchmarks.thesis.reporting import beside, markdown, printed, relax, seconds, shown

_WIDER = {"vmin": 0.8, "vmax": 1.2}


@dataclass(frozen=True)
class Measured:
    net: opf.Network
    widened: bool  # the OPF is infeasible at 0.9 to 1.1 pu, so the solves have wider limits
    margin: float
    gap: float | None
    socp: opf.Result
    sdp: opf.Result | None


def names(quick):
    return ["ieee13", "sce47"] if quick else list(printed("table_6_1"))


@cache
def measured(name, quick):
    net = networks.single_phase(name)
    plain = opf.certify(net)
    limits = _WIDER if plain.result.status == "infeasible" else {}
    gap = opf.certify(net, samples=100 if quick else 1000, **limits).modification_gap
    socp, sdp = relax(net, "socp", **limits), relax(net, "sdp", "SCS", **limits)
    return Measured(net, bool(limits), plain.c1_margin, gap, socp, sdp)


def sdp_agrees(m):
    value = m.sdp and m.sdp.relaxed_objective
    return value is not None and abs(value / m.socp.relaxed_objective - 1) < 1e-5


def _row(name, quick):
    m, theirs = measured(name, quick), printed("table_6_1")[name]
    solar = sum(device.kva for device in m.net.devices if isinstance(device, opf.Inverter))
    peak = sum(abs(complex(load.kw, load.kvar)) for load in m.net.loads)
    sdp = "refused" if m.sdp is None else f"{seconds(m.sdp):.2f}"
    sdp += " (not converged)" * (m.sdp is not None and not sdp_agrees(m))
    return [
        name + " †" * m.widened,
        beside(f"{100 * solar / peak:.1f}", theirs["penetration_percent"]),
        beside(shown(m.socp.rank_ratio, ".0e"), theirs["precision"]),
        beside(f"{seconds(m.socp):.2f}", theirs["socp_seconds"]),
        beside(sdp, theirs["sdp_seconds"]),
        beside(f"{m.margin:.4f}", theirs["c1_margin"]),
        beside(shown(m.gap, ".4f"), theirs["modification_gap"]),
        shown(m.socp.relaxed_objective, ".4f"),
    ]


def _without_solar(net):
    return net.replace(devices=[d for d in net.devices if not isinstance(d, opf.Inverter)])


def _readings(name):
    net = networks.single_phase(name)
    return {
        "Ours": net,
        "Positive-sequence z": networks.single_phase(name, impedance="positive-sequence"),
        "Transformers shorted": networks.impedances_times(
            net, 0, lambda b: "transformer" in b.name
        ),
        "z ÷ 3": networks.impedances_times(net, 1 / 3),
        "Base × 12.35/12": (rebased := networks.impedances_times(net, (12 / 12.35) ** 2)),
        "That base, no solar": _without_solar(rebased),
    }


def _sensitivity(quick):
    rows = []
    for name in names(quick):
        theirs, nets = printed("table_6_1")[name], _readings(name)
        limits = _WIDER if measured(name, quick).widened else {}
        gaps = (opf.certify(n, samples=20 if quick else 200, **limits) for n in nets.values())
        cells = [
            f"{opf.certify(net).c1_margin:.4f}; {shown(c.modification_gap, '.4f')}"
            for net, c in zip(nets.values(), gaps, strict=True)
        ]
        rows.append([name, f"{theirs['c1_margin']}; {theirs['modification_gap']}", *cells])
    return markdown(["Network", "Printed", *nets], rows)


def run(quick, out):
    header = ["Network", "Generation, %", "Rank ratio [precision]", "SOCP, s", "SDP, s"]
    header += ["C1 margin", "Modification gap", "Least loss, kW"]
    return f"""### Table 6.1: C1 margins, modification gaps and times

Ours [printed]. The SOCP is solved by Clarabel and the dense SDP by SCS, which is the quicker on it.
† Infeasible at 0.9 to 1.1 pu with regulators at 1.08, so solved and sampled at 0.8 to 1.2. The
margin is always at 0.9.

{markdown(header, [_row(name, quick) for name in names(quick)])}

The margin and the gap (from fewer samples) under other readings of §6.5.1:

{_sensitivity(quick)}

**Margins.** ieee37 agrees. sce56 is mostly explained: on the substation's 12.35 kV as the base it
is within 0.5%. That base takes sce47 away from its printed margin, which ours is within 0.3% of;
those remainders are unexplained. The thesis does not say how it reduces an impedance matrix to one
number, and the readings show how much that matters: ieee13 and ieee123 are nearest with self
impedances, but no reading meets them, or ieee34, whose margin its transformer sets. Unexplained.

**Gaps.** Each is the largest of a sample, and the thesis does not say how it draws one; ours is
uniform over each device's range. The SCE gaps come within 10% if only the capacitors are sampled,
with the solar off, on the 12.35 kV base. ieee37 has nothing to sample, and meets the printed gap
with a third of the impedance (a per-phase load on a line-to-line base would do that), but that
reading takes ieee13 and ieee123 further away. The IEEE gaps are unexplained.

**The feasibility of ieee34 and ieee123: unexplained.** The first sags below 0.9 pu; in the second,
regulators in series reach 1.08² pu less the drop between them.

**Times** depend on the machine and the solver. The dense SDP refuses ieee123 for its size.
"""
