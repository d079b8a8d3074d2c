"""Bundled networks. Each is a folder of CSV tables, and loads without OpenDSS."""

from typing import TYPE_CHECKING

from opfrelax.errors import InputError

if TYPE_CHECKING:
    from opfrelax.network.model import Network

_IEEE = "IEEE PES test feeder, as modelled by EPRI"
DESCRIPTIONS = {
    "sce47": "47-bus, 12 kV Southern California Edison feeder with 5 PV plants "
    "(Farivar, Clarke, Low and Chandy, 2011)",
    "sce56": "56-bus, 12 kV Southern California Edison feeder with a 5 MW PV plant "
    "(Farivar, Neal, Clarke and Low, 2012)",
    "ieee13": f"13-node, 4.16 kV, short and heavily loaded ({_IEEE})",
    "ieee34": f"34-node, 24.9 kV, long, with two regulators ({_IEEE})",
    "ieee37": f"37-node, 4.8 kV, underground and ungrounded delta ({_IEEE})",
    "ieee123": f"123-node, 4.16 kV, with four regulators ({_IEEE})",
}


def load(name: str) -> "Network":
    """One of the networks in `DESCRIPTIONS`."""
    if name not in DESCRIPTIONS:
        raise InputError(f"no bundled network {name!r}; there are {', '.join(DESCRIPTIONS)}")
    from opfrelax.cases import ieee, sce  # listing the names must not load NumPy

    return sce.build(name) if name.startswith("sce") else ieee.build(name)
