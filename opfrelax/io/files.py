"""Chooses the reader or writer for a file, and puts the file's name on every error."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from opfrelax import cases
from opfrelax.errors import InputError, naming
from opfrelax.io import engine_process
from opfrelax.io.output import write_text
from opfrelax.io.parsing.text import assuming
from opfrelax.network.model import Network

Case: TypeAlias = Network | str | os.PathLike[str]

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_PICKLES = (".p", ".pkl", ".pickle")
_MAYBE_SCRIPTS = (".txt", ".dat", "")
_COMMAND = re.compile(
    rb"(?im)(?:^|\r)[\xbb\xbf\xef\xfe\xff \t]*"
    rb"(?:new[ \t]+(?:object[ \t]*=[ \t]*)?\W?circuit\.|(?:redirect|compile)[ \t]+\S.*\.\w)"
)
_SNIFFED_BYTES = 2**20
_READ = f"{__name__}:read"


def read(
    case: str | os.PathLike[str] | Mapping[str, Any],
    *,
    kv: float | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a bundled network by name, a pandapower net, a PYPOWER dictionary, or a path.

    Args:
        case: The name, net or dictionary; or the path of an OpenDSS, MATPOWER, pandapower JSON or
            opfrelax JSON file, a folder of CSV files, a workbook, or one CSV file.
        kv: The line-to-line base voltage in kV, for tables that state none. Default: they must
            state one.
        encoding: The code page of text that is not Unicode, such as "cp1251". Default: "cp1252".

    Returns:
        The network. Its `notes` say what was assumed or left out.

    Examples:
        >>> import opfrelax as opf
        >>> len(opf.read("ieee13").buses)
        16
    """
    if kv is not None:
        if isinstance(kv, bool) or not isinstance(kv, Real) or not 0 < float(kv) < math.inf:
            raise InputError(f"kv must be a positive number, not {kv!r}")
        kv = float(kv)
    if isinstance(case, str) and case.lower() in cases.DESCRIPTIONS:
        _refuse_kv(kv)
        return cases.load(case.lower())
    if not isinstance(case, str | os.PathLike):
        _refuse_kv(kv)
        return _read_object(case)
    with assuming(encoding), naming(path := Path(case)):
        return _read_path(path, kv)


def as_network(case: Case) -> Network:
    """The network itself, or what `read` makes of a name, a path or another library's net."""
    return case if isinstance(case, Network) else read(case)


def is_opendss(case: object) -> bool:
    """Whether `read` would run the OpenDSS engine on it."""
    if not isinstance(case, str | os.PathLike):
        return False
    # Unlike Path's, this check raises nothing, and leaves it to `read` to say what is wrong.
    if not os.path.isfile(case):  # noqa: PTH113
        return False
    suffix = Path(case).suffix.lower()
    return suffix == ".dss" or (suffix in _MAYBE_SCRIPTS and _has_commands(Path(case)))


def _has_commands(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
    except OSError:
        return False
    return bool(_COMMAND.search(start.replace(b"\0", b"")))  # which makes ASCII of UTF-16


def read_each(wanted: Sequence[Any], kv: float | None = None) -> list[Network | InputError]:
    """As `read`, with the OpenDSS engine in a child process, and with errors returned."""
    apart = {k: str(Path(case)) for k, case in enumerate(wanted) if is_opendss(case)}
    calls = [engine_process.Call(path, _READ, {"case": path, "kv": kv}) for path in apart.values()]
    found = dict(zip(apart, engine_process.run_each(calls), strict=True))
    for k, case in enumerate(wanted):
        if k not in apart:
            try:
                found[k] = case if isinstance(case, Network) else read(case, kv=kv)
            except InputError as error:
                found[k] = error
    return [found[k] for k in range(len(wanted))]


def _refuse_kv(kv: float | None) -> None:
    if kv is not None:
        raise InputError("kv is only for tables without a base voltage; this network has its own")


def _read_object(case: Mapping[str, Any]) -> Network:
    from opfrelax.io import matpower, pandapower

    if pandapower.is_net(case):
        return pandapower.to_network(pandapower.Net(case))
    if matpower.is_dictionary(case):
        return matpower.from_dictionary(case)
    raise InputError(
        f"cannot read a {type(case).__name__}: give a bundled name, a path, a pandapower net or a "
        "PYPOWER dictionary"
    )


def _read_path(path: Path, kv: float | None) -> Network:
    suffix = path.suffix.lower()
    if not path.exists():
        bundled = "" if suffix else f"; bundled networks: {', '.join(cases.DESCRIPTIONS)}"
        raise InputError(f"no such file{bundled}")
    if not (path.is_file() or path.is_dir()):
        raise InputError("not a file or a folder")
    if is_opendss(path):
        from opfrelax.io import opendss

        _refuse_kv(kv)
        return opendss.read(path)
    if suffix in (".json", ".xlsx", ".xlsm") and path.is_file():
        from opfrelax.io import pandapower

        if (net := pandapower.saved_net(path)) is not None:
            _refuse_kv(kv)
            return pandapower.to_network(net, path.stem)
    if path.is_dir() or suffix in _TABLES:
        from opfrelax.io import tables

        return tables.read(path, kv)
    if suffix in _PICKLES:
        raise InputError("a pickle can run code, so it is never read; use pandapower.to_json")
    if suffix not in (".json", ".m", ".mat"):
        raise InputError(
            "unknown format; expected .dss (OpenDSS), .m or .mat (MATPOWER), .json, .xlsx, .csv "
            "or a folder"
        )
    _refuse_kv(kv)
    if suffix == ".json":
        from opfrelax.io import native

        return native.read(path)
    from opfrelax.io import matpower

    return matpower.read(path)


def write(net: Case, path: str | os.PathLike[str]) -> None:
    """Save a network as .json, as .xlsx, or as a folder of CSV tables. `read` gives it back.

    Args:
        net: The network, or a name or path for `read`.
        path: Where to save it. Its ending picks the format.

    Examples:
        >>> import opfrelax as opf
        >>> opf.write(opf.read("sce56"), "feeder.json")
    """
    net = as_network(net)
    target = Path(path)
    suffix = "" if os.fspath(path).endswith(("/", os.sep)) else target.suffix.lower()
    if suffix == ".json":
        from opfrelax.io import native

        write_text({target: native.dumps(net)})
    elif suffix == ".xlsx":
        from opfrelax.io.tables import write_workbook

        write_workbook(net, target)
    elif os.fspath(path) and (not suffix or target.is_dir()):
        from opfrelax.io.tables import write_folder

        write_folder(net, target)
    else:
        raise InputError(
            f"{target}: networks are written as .json, as .xlsx, or to a folder "
            "(a name without a suffix, or one that ends in /)"
        )
