"""IEEE 13 with more solar than its voltage limits can take. The plants and the hour are made up."""

from dataclasses import replace

from opfrelax.network.components import Branch, Transformer
from opfrelax.network.devices import Inverter
from opfrelax.network.model import Network

_LOAD_SHARE, _TAP, _VMIN, _VMAX = 0.4, 1.04375, 0.95, 1.05
_PLANTS = [  # bus, phases, kW
    ("634", (1, 2, 3), 400),
    ("675", (1, 2, 3), 1500),
    ("646", (2,), 500),
    ("611", (3,), 400),
    ("652", (1,), 400),
]


def at_sunny_noon(ieee13: Network) -> Network:
    """The plants can be curtailed, and give no reactive power. The capacitors are off."""
    plants = [
        Inverter(f"pv{bus}", bus, kw, kw, phases=phases, curtailable=True, kvar_min=0, kvar_max=0)
        for bus, phases, kw in _PLANTS
    ]
    return ieee13.replace(
        buses=[replace(bus, vmin=_VMIN, vmax=_VMAX) for bus in ieee13.buses],
        branches=[_tapped_down(branch) for branch in ieee13.branches],
        loads=[replace(d, kw=d.kw * _LOAD_SHARE, kvar=d.kvar * _LOAD_SHARE) for d in ieee13.loads],
        devices=plants,
    )


def _tapped_down(branch: Branch) -> Branch:
    if not (isinstance(branch, Transformer) and branch.tap_range):
        return branch
    primary, secondary = branch.windings
    return replace(branch, windings=(primary, replace(secondary, tap=_TAP)))
