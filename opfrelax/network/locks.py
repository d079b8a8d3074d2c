"""Locking switches and taps, so that an OPF leaves them as they are."""

from collections.abc import Collection
from dataclasses import replace

from opfrelax._words import as_spelled
from opfrelax.errors import InputError
from opfrelax.network.components import Branch, Line, Switch
from opfrelax.network.controls import target_of
from opfrelax.network.model import Network


def lock(branch: Branch) -> Branch:
    if isinstance(branch, Switch):
        return replace(branch, locked=True)
    fixed = replace(branch, tap_range=None)
    return replace(fixed, locked=True) if isinstance(fixed, Line) else fixed


def with_locks(net: Network, names: Collection[str], moved: Collection[str]) -> Network:
    """With the branches of those `names` locked. None that is locked may be among the `moved`."""
    known = {branch.name for branch in net.branches}
    names = {as_spelled(name, known) for name in names}
    if unknown := names - known:
        raise InputError(
            f"locked takes the names of lines, switches and transformers; the network has none "
            f"named {min(unknown, key=str)!r}"
        )
    held = {*names, *(b.name for b in net.branches if isinstance(b, Line | Switch) and b.locked)}
    if both := held.intersection(moved):
        raise InputError(f"{min(both)!r} is locked, so discrete cannot name it")
    if not names:
        return net
    return net.replace(
        branches=[lock(b) if b.name in names else b for b in net.branches],
        controls=[control for control in net.controls if target_of(control) not in names],
    )
