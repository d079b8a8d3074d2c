"""Bundled networks. Each published one is a folder of tables as in docs/tables.md.

The SCE figures are from Tables 5.1 and 5.2 of L. Gan, *Distributed Load Control in Multiphase
Radial Networks* (Caltech, 2015), with devices as in its §6.5.2. The IEEE feeders have the figures
and names of EPRI's OpenDSS models, with taps where OpenDSS's controls leave them.
"""

from pathlib import Path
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
    "ieee13-solar": "ieee13 at a sunny noon: light load, and five made-up solar plants",
    "ieee34": f"34-node, 24.9 kV, long, with two regulators ({_IEEE})",
    "ieee37": f"37-node, 4.8 kV, underground and ungrounded delta ({_IEEE})",
    "ieee123": f"123-node, 4.16 kV, with four regulators ({_IEEE})",
}


def load(name: str) -> "Network":
    """One of the networks in `DESCRIPTIONS`."""
    if name not in DESCRIPTIONS:
        raise InputError(f"no bundled network {name!r}; there are {', '.join(DESCRIPTIONS)}")
    if name == "ieee13-solar":
        from opfrelax.cases.solar import at_sunny_noon

        return at_sunny_noon(load("ieee13")).replace(name=name)
    from opfrelax.io import tables  # listing the names must not load NumPy

    return tables.read(Path(__file__).parent / name)
