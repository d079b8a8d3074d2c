"""Reads OpenDSS models by running them in OpenDSS's own engine."""

from pathlib import Path

from opfrelax.network.model import Network


def read(path: Path) -> Network:
    """The circuit that a master file leaves behind, as a snapshot solve finds it."""
    # Imported here so that `load_laws` can be used without loading the engine.
    from opfrelax.io.opendss.reader import read_master

    return read_master(path)
