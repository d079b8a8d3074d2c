"""Figures 2.4 to 2.6: Algorithm 1 (ODC) beside MCH, for 20 EVs in 100 households."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.thesis.reporting import markdown
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.projection import project
from opfrelax.scheduling.valley import fill_valley

EVS, HOUSEHOLDS, SLOTS, PER_HOUR, MAX_KW, EPSILON = 20, 100, 52, 4, 3.3, 1e-3
HOURS = 20 + (np.arange(SLOTS) + 0.5) / PER_HOUR


def household_kw(hours):
    """A stand-in for the utility's average residential load: an evening peak, a morning one."""

    def bump(centre, width):
        return np.exp(
            (np.cos(2 * np.pi * (hours - centre) / 24) - 1) * (24 / 2 / np.pi / width) ** 2
        )

    return 0.44 + 0.52 * bump(19.5, 2.8) + 0.2 * bump(7.8, 1.5) + 0.2 * bump(12.5, 3.2)


def fleets():
    random, same = np.random.default_rng(0), np.full(EVS, 10.0 * PER_HOUR)
    plug_in, deadline = random.integers(0, 13, EVS), random.integers(40, 53, EVS)
    return {
        "2.4": ("identical EVs", Fleet.of(0, SLOTS, same, MAX_KW)),
        "2.5": ("0 to 20 kWh", Fleet.of(0, SLOTS, same * random.uniform(0, 2, EVS), MAX_KW)),
        "2.6": ("different windows", Fleet.of(plug_in, deadline, same, MAX_KW)),
    }


def odc(base, fleet):
    """The total load after each iteration of Algorithm 1 as printed, to its stopping rule."""
    totals, rates = [base], None
    while len(totals) < 2 or np.linalg.norm(totals[-1] - totals[-2]) / EVS > EPSILON:
        rates = fill_valley(base, fleet, start=rates, accelerated=False, most_iterations=1).rates
        totals.append(base + rates.sum(axis=1))
    return totals[1:]


def mch(base, fleet, delta=0.15, capacity=1.0):
    """Each EV minimises price·rate + δ·|rate − mean rate|², at the price 0.15·(load/c)²."""
    _, room, need = fleet.freedom(range(SLOTS))
    totals, rates = [base], np.zeros(room.shape)
    while len(totals) < 2 or np.linalg.norm(totals[-1] - totals[-2]) / EVS > EPSILON:
        price = 0.15 * (totals[-1] / HOUSEHOLDS / capacity) ** 2
        wanted = rates.mean(axis=1) - price / (2 * delta)
        rates = project(np.tile(wanted[:, None], EVS), room, need)[0]
        totals.append(base + rates.sum(axis=1))
    return totals[1:]


def draw(path, title, base, ours, theirs):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(HOURS, base / HOUSEHOLDS, "k:", label="base load (stand-in)")
    for total in theirs[:-1]:
        axes.plot(HOURS, total / HOUSEHOLDS, "-.", color="tab:purple", alpha=0.25, linewidth=0.8)
    axes.plot(HOURS, ours[-1] / HOUSEHOLDS, color="tab:blue", linewidth=2.5, label="ODC")
    axes.plot(
        HOURS, theirs[-1] / HOUSEHOLDS, "-.", color="tab:purple", label="MCH (faint: its iterates)"
    )
    ticks = range(20, 34, 2)
    axes.set_xticks(ticks, [f"{hour % 24}:00" for hour in ticks])
    axes.set(title=title, xlabel="time of day", ylabel="total load per household, kW")
    axes.legend()
    figure.savefig(path, dpi=130)


def run(quick, out):
    base, rows, pictures = HOUSEHOLDS * household_kw(HOURS), [], []
    for number, (title, fleet) in fleets().items():
        ours, theirs, best = odc(base, fleet), mch(base, fleet), fill_valley(base, fleet)
        least = np.var(base + best.rates.sum(axis=1))
        above = [f"{np.var(totals[-1]) / least - 1:.1e}" for totals in (ours, theirs)]
        rows.append([f"{number}, {title}", len(ours) - 1, above[0], len(theirs) - 1, above[1]])
        name = f"figure_{number.replace('.', '_')}.png"
        draw(out / name, f"Figure {number}: {title}", base, ours, theirs)
        pictures.append(f"![Figure {number}]({name})")
    header = [
        "figure",
        "ODC iterations",
        "ODC suboptimality",
        "MCH iterations",
        "MCH suboptimality",
    ]
    return "\n\n".join(
        [
            "### Figures 2.4 to 2.6",
            "The base load is a stand-in: the thesis does not print its trace. The thesis reports "
            "one iteration of ODC for identical EVs, at most 15 otherwise, and that MCH is optimal "
            "only for identical EVs. Suboptimality is the load variance over the least, less one. "
            "Iterations leave out the last, which only finds that the signal moved by under 1e-3. "
            "§2.4 gives MCH's parameters and penalty, but not the argument of its price; here that "
            "is the load per household.",
            markdown(header, rows),
            *pictures,
        ]
    )
