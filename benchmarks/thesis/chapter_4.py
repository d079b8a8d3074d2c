"""What Tables 4.1 to 4.3 share."""

from functools import cache

from benchmarks.thesis import networks
from benchmarks.thesis.reporting import beside, markdown, printed, relax, seconds, shown

_FORMS = (
    ("bim-sdp in v, W", "bim-sdp", False, "bim"),
    ("bim-sdp, scaled", "bim-sdp", True, "bim"),
    ("bfm-sdp", "bfm-sdp", True, "bfm"),
)
_AGREE = 1e-5


def names(quick):
    return ["ieee13"] if quick else [*networks.HEADS, networks.STAND_IN]


def printed_row(table, name):
    return printed(table)["rossi2065" if name == networks.STAND_IN else name]


@cache
def solved(name, method, scaled, spread):
    net = networks.multiphase(name)
    return relax(net, method, vmin=1 - spread, vmax=1 + spread, scaled=scaled)


def comparison(table, spread, quick):
    rows = []
    for name in names(quick):
        theirs = printed_row(table, name)
        for label, method, scaled, key in _FORMS:
            result = solved(name, method, scaled, spread)
            rows.append(
                [
                    name,
                    label,
                    beside(shown(result.relaxed_objective, ".4f"), theirs[f"{key}_kw"]),
                    beside(f"{seconds(result):.2f}", theirs[f"{key}_seconds"]),
                    beside(shown(result.rank_ratio, ".1e"), theirs[f"{key}_ratio"]),
                    _outcome(result, solved(name, "bfm-sdp", True, spread)),
                ]
            )
    header = ["Network", "Formulation", "Solver's value, kW", "Seconds", "Rank ratio", "Outcome"]
    return (
        f"Ours [printed]. {networks.STAND_IN} is synthetic, and stands beside the private 2065-bus "
        f"feeder for its size alone.\n\n{markdown(header, rows)}"
    )


def _outcome(result, reference):
    """The status may rest on a local polish, so the solver's own value is judged apart."""
    if result.relaxed_objective is None or reference.status != "optimal":
        return result.status
    error = result.relaxed_objective / reference.objective - 1
    return result.status + f"; the solver's value is off by {error:.1e}" * (abs(error) > _AGREE)
