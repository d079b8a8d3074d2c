"""Reads and checks the networks of a study, before any solving starts."""

import inspect
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from opfrelax.api import solve
from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, read_each
from opfrelax.network.controls import UnmodelledControl
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.run import prepare
from opfrelax.problem.dispatch import dispatched
from opfrelax.studies.feeder import request_of
from opfrelax.studies.plan import Member

Networks: TypeAlias = Case | Iterable[Case] | Mapping[str, Case]


def solve_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not defaults, in one spelling, so that equal studies look equal."""
    defaults = {name: p.default for name, p in inspect.signature(solve).parameters.items()}
    del defaults["net"]
    if unknown := sorted(set(given) - set(defaults)):
        raise InputError(f"unknown option {unknown[0]!r}; solve takes {', '.join(defaults)}")
    options = {name: _spelled(value) for name, value in given.items()}
    return {name: value for name, value in options.items() if value != defaults[name]}


def _spelled(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(sorted(value, key=str))
    return float(value) if type(value) is int else value


def read_members(networks: Networks, options: Mapping[str, Any]) -> list[Member]:
    """Read the networks. A bad one only fails its own rows, unless all are bad."""
    members, errors = [], []
    labelled = _labelled(networks)
    for (label, _), net in zip(labelled, read_each([case for _, case in labelled]), strict=True):
        if isinstance(net, InputError):
            members.append(Member(label, None, str(net)))
            errors.append(net)
        else:
            members.append(Member(label or net.name, net))
    request = request_of(options)
    for member in members:
        try:
            if member.net is not None and request.search(member.net):
                return _distinct(members)
        except InputError as error:
            errors.append(InputError(f"{member.label}: {error}"))
    raise errors[0] if errors else InputError("the study has no networks")


def operation(
    members: Sequence[Member], controls: str, dispatch: Any, discrete: Collection[str] = ()
) -> dict[str, Any]:
    """The options `controls` and `dispatch`, if they are not the defaults of `solve`.

    Among several networks, it is enough that they suit one.
    """
    one_of("controls", controls, ("held", "local"))
    options: dict[str, Any] = {} if controls == "held" else {"controls": controls}
    if dispatch is not None:
        several = isinstance(dispatch, Iterable) and not isinstance(dispatch, str)
        options["dispatch"] = tuple(sorted(map(str, dispatch if several else [dispatch])))
    errors, is_local = [], controls == "local"
    for label, net in ((m.label, m.net) for m in members if m.net):
        try:
            free = dispatched(net, options.get("dispatch"), discrete, is_local)
            if is_local and any(isinstance(c, UnmodelledControl) for c in net.controls):
                LocalControls(prepare(net, "as-given"), free)
            return options
        except InputError as error:
            errors.append(InputError(f"{label}: {error}"))
    raise errors[0]


def operation_for_limits(members: Sequence[Member], controls: str, dispatch: Any) -> dict[str, Any]:
    """As `operation`, for a job that sets devices and sources only if asked, and never taps."""
    options = operation(members, controls, "none" if dispatch is None else dispatch)
    if options["dispatch"] in ((), ("none",)):
        del options["dispatch"]
    for net in (member.net for member in members if member.net and "dispatch" in options):
        others = {part.name for part in (*net.devices, *net.sources)}
        if taps := dispatched(net, options["dispatch"], (), False) - others:
            raise InputError(f"dispatch can set devices and sources here, but not {min(taps)!r}")
    return options


def _labelled(networks: Any) -> list[tuple[str, Any]]:
    # A pandapower net is a mapping too, but one network.
    several = isinstance(networks, Iterable) and not hasattr(networks, "ext_grid")
    if isinstance(networks, str) or not several:
        networks = [networks]
    if isinstance(networks, Mapping):
        return [(str(label), case) for label, case in networks.items()]
    return [(str(case) if isinstance(case, str | os.PathLike) else "", case) for case in networks]


def _distinct(members: list[Member]) -> list[Member]:
    """Number the labels that repeat: networks made in code often share a name."""
    labels = [member.label for member in members]
    if len(set(labels)) == len(labels):
        return members
    return [
        replace(member, label=f"{member.label}#{k}") if labels.count(member.label) > 1 else member
        for k, member in enumerate(members)
    ]
