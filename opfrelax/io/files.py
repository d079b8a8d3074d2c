"""Chooses the reader or writer for a file, and puts the file's name on every error."""

import os
from importlib import import_module
from pathlib import Path

from opfrelax import cases
from opfrelax.errors import InputError, ValidationError
from opfrelax.io.output import write_text
from opfrelax.network.model import Network

# Imported on demand: OpenDSS's engine is slow to load.
_READERS = {".dss": "opendss", ".m": "matpower", ".json": "native"}


def read(case: str | os.PathLike[str]) -> Network:
    """Read a bundled network by name, or an OpenDSS, MATPOWER or opfrelax JSON file."""
    if isinstance(case, str) and case.lower() in cases.DESCRIPTIONS:
        return cases.load(case.lower())
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"cannot read a {type(case).__name__}: give a bundled name or a path")
    path = Path(case)
    try:
        return _read_file(path)
    except ValidationError as error:
        raise ValidationError(error.faults, f"{path}: ") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def _read_file(path: Path) -> Network:
    if not path.exists():
        bundled = "" if path.suffix else f"; bundled networks: {', '.join(cases.DESCRIPTIONS)}"
        raise InputError(f"no such file{bundled}")
    if not path.is_file():
        raise InputError("not a file; for an OpenDSS model, give its master file")
    module = _READERS.get(path.suffix.lower())
    if module is None:
        raise InputError("unknown format; expected .dss (OpenDSS), .m (MATPOWER) or .json")
    network: Network = import_module(f"opfrelax.io.{module}").read(path)
    return network


def write(net: Network, path: str | os.PathLike[str]) -> None:
    """Save a network as opfrelax JSON, which `read` gives back exactly."""
    from opfrelax.io import native

    target = Path(path)
    if target.suffix.lower() != ".json":
        raise InputError(f"{target}: networks are written as .json")
    write_text({target: native.dumps(net)})
