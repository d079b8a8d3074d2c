"""Made-up fleets of EVs, and feeders that they stress."""

import numpy as np
import pandas as pd

import opfrelax as opf

NOON = pd.Timestamp("2025-01-15 12:00")
# For each feeder: vmin, the weak places, the strong places, and each request's kW.
STRESSED = {
    "sce56": (0.95, [("19", None), ("18", None)], [("3", None), ("5", None), ("6", None)], 200.0),
    "ieee123": (0.95, [("65", 1), ("66", 1)], [("1", 1), ("2", 2), ("4", 3)], 50.0),
}


def base_load(peak_kw, slots):
    """Noon to noon, with its peak at 17:00 and its valley at 05:00."""
    hours = np.arange(slots) * 24 / slots
    kw = peak_kw * (0.72 + 0.28 * np.cos(2 * np.pi * (hours - 5) / 24))
    return pd.DataFrame({"time": NOON + pd.to_timedelta(hours, "h").round("s"), "kw": kw})


def overnight_fleet(count, seed=0):
    """Arrivals around 18:30 and departures around 07:00, on three sizes of charger."""
    random = np.random.default_rng(seed)
    arrival = random.normal(390, 120, count).clip(0, 900).round()
    departure = random.normal(1140, 90, count).clip(arrival + 120, 1440).round()
    max_kw = random.choice([3.3, 7.2, 11.0], count)
    energy = np.minimum(random.uniform(5, 30, count), 0.9 * max_kw * (departure - arrival) / 60)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "arrival": NOON + pd.to_timedelta(arrival, "min"),
            "departure": NOON + pd.to_timedelta(departure, "min"),
            "energy_kwh": energy,
            "max_kw": max_kw,
        }
    )


def stressed(name, slots=24):
    """A feeder, its vmin, its base load, and a fleet of which half is at the weakest places."""
    net, (vmin, weak, strong, kw) = opf.read(name), STRESSED[name]
    requests = overnight_fleet(60)
    places = [(weak if k % 2 else strong) for k in range(len(requests))]
    bus, phase = zip(*(own[k // 2 % len(own)] for k, own in enumerate(places)), strict=True)
    requests = requests.assign(bus=bus, phase=phase, max_kw=kw)
    stay = (requests.departure - requests.arrival) / pd.Timedelta(hours=1)
    requests["energy_kwh"] = 0.3 * kw * stay
    return net, vmin, base_load(sum(load.kw for load in net.loads), slots), requests
