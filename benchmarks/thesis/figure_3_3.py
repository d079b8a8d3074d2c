"""Figures 3.3 and 3.4: the suboptimality of static and real-time control under uncertainty."""

from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

from benchmarks.thesis.figure_2_4 import household_kw
from benchmarks.thesis.reporting import markdown
from opfrelax.scheduling import uncertainty
from opfrelax.scheduling.fleet import Fleet

HOUSEHOLDS, EV_KWH, EV_KW, MEAN_WIND = 100_000, 10.0, 3.3, 0.15
DAYS = {"3.3a": 16, "3.3b": 16, "3.4a": 128, "3.4b": 16}  # in 3.4a a few days outweigh the rest
LABELS = {
    "static": "static, arrivals known",
    "known-arrivals": "real-time, arrivals known",
    "real-time": "real-time, arrivals unknown",
}
# Each panel: its x axis, its points as (x, wind share, EV share, error), and the thesis's figures.
PANELS = {
    "3.3a": (
        "wind forecast error, % of nameplate",
        [(e, 10, 10, e) for e in (0, 7.5, 15, 22.5)],
        "static 4.2 times real-time with arrivals known, which is under 4.7%",
    ),
    "3.3b": (
        "wind forecast error, % of nameplate",
        [(e, 20, 20, e) for e in (0, 7.5, 15, 22.5)],
        "both real-time controls alike, and below static",
    ),
    "3.4a": (
        "deferrable load, % of other load",
        [(share, 20, share, 18) for share in (5, 10, 20, 30)],
        "166%, 11.2%, 25.7%",
    ),
    "3.4b": (
        "wind, % of other load",
        [(share, share, 20, 18) for share in (5, 12.5, 20, 25)],
        "real-time with arrivals known under 15%",
    ),
}


def wind_day(slots, random):
    """A stand-in, as a share of nameplate: log-normal, with a memory of about half a day."""
    memory, spread = np.exp(-2 / slots), 0.7
    noise = random.normal(size=slots) * np.append(1, np.full(slots - 1, np.sqrt(1 - memory**2)))
    return np.minimum(
        MEAN_WIND * np.exp(spread * lfilter([1], [1, -memory], noise) - spread**2 / 2), 1
    )


def variances(day, slots, wind_share, ev_share, error):
    """Under each controller, on one seeded day from 20:00. Shares and the error are in percent."""
    random, per_hour = np.random.default_rng(day), slots / 24
    load = HOUSEHOLDS * household_kw(20 + (np.arange(slots) + 0.5) / per_hour)
    nameplate = wind_share / 100 * load.mean() / MEAN_WIND
    wind = uncertainty.martingale_forecasts(wind_day(slots, random), error / 100, random)
    # A slot's arrivals are identical, so one load with their summed limits stands for them exactly.
    start, each = np.arange(round(16 * per_hour)), EV_KWH * per_hour
    rate = ev_share / 100 * load.sum() / each / len(start)
    count = (rate * random.uniform(0.8, 1.2, len(start))).round()
    fleet = Fleet.of(start, start + 8 * per_hour, count * each, count * EV_KW)
    expected = rate * each * (len(start) - 1 - np.arange(slots)).clip(0)
    forecasts = load - nameplate * wind
    return [
        np.var(uncertainty.total_load(control, forecasts, fleet, expected, gap=1e-6))
        for control in uncertainty.CONTROLS
    ]


@cache
def suboptimality(days, slots, *setting):
    """In percent, from the mean variances over the days; and its standard error."""
    found = np.array([variances(day, slots, *setting) for day in range(days)])
    found /= found[:, 0].mean()
    ratio = found[:, 1:].mean(axis=0)
    spread = (found[:, 1:] - ratio * found[:, :1]).std(axis=0, ddof=1)
    return 100 * (ratio - 1), 100 * spread / np.sqrt(days)


def run(quick, out):
    slots = 24 if quick else 144
    rows, figures = (
        [],
        {number: Figure(figsize=(10, 4), layout="constrained") for number in ("3.3", "3.4")},
    )
    for name, (x_label, points, printed) in PANELS.items():
        axes = figures[name[:3]].add_subplot(1, 2, 1 + (name[3] == "b"))
        x, days = [point[0] for point in points], 2 if quick else DAYS[name]
        mean, error = np.stack([suboptimality(days, slots, *point[1:]) for point in points], axis=2)
        for label, y, spread in zip(LABELS.values(), mean, error, strict=True):
            axes.errorbar(x, y, spread, marker="o", capsize=3, label=label)
        axes.set(
            title=f"Figure {name} (stand-in traces)", xlabel=x_label, ylabel="suboptimality, %"
        )
        axes.legend()
        last = [f"{y:.1f} ± {e:.1f}" for y, e in zip(mean[:, -1], error[:, -1], strict=True)]
        rows.append([name, f"{x_label}: {x[-1]}", days, *last, printed])
    pictures = []
    for number, figure in figures.items():
        figure.savefig(out / (file := f"figure_{number.replace('.', '_')}.png"), dpi=130)
        pictures.append(f"![Figure {number}]({file})")
    return "\n\n".join(
        [
            "### Figures 3.3 and 3.4",
            "Load and wind are stand-ins: the thesis does not print its traces, so the shapes can "
            "be compared and the values cannot. Each point is the mean load variance of "
            f"seeded days of {slots} slots over the offline optimum's, less one, in percent, with "
            "its standard error. The table has each panel's last point.",
            markdown(["panel", "at", "days", *LABELS.values(), "the thesis"], rows),
            *pictures,
        ]
    )
