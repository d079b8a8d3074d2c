"""Finds the files that a script names, however Windows let it spell them."""

from pathlib import Path, PureWindowsPath

from opfrelax.errors import InputError


def locate(name: str, folder: Path, default_suffix: str = "") -> Path:
    """The file or folder at `name`, relative to `folder`, with either slash and in any case."""
    for spelling in (name, name + default_suffix):
        found = _walk(spelling.strip().replace("\\", "/"), folder)
        if found and (found.is_file() or not default_suffix):
            return found.resolve()
    if PureWindowsPath(name).drive:
        raise InputError(f"cannot find '{name}'; give its path relative to the script")
    raise InputError(f"cannot find '{name}' in {folder}")


def _walk(name: str, folder: Path) -> Path | None:
    path = folder
    for part in Path(name).parts:
        if (path / part).exists():
            path /= part
            continue
        entries = path.iterdir() if path.is_dir() else ()
        matches = sorted(entry for entry in entries if entry.name.casefold() == part.casefold())
        if len(matches) > 1:
            raise InputError(f"'{name}' could be {matches[0].name} or {matches[1].name}")
        if not matches:
            return None
        path = matches[0]
    return path
