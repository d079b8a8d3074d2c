"""Which version, and which command, made a report."""

import shlex
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import click
from click.core import ParameterSource


def origin() -> str:
    try:
        made = f"Made by opfrelax {version('opfrelax')}"
    except PackageNotFoundError:  # run from a checkout
        made = "Made by opfrelax"
    context = click.get_current_context(silent=True)
    return f"{made}: {shlex.join(_words(context))}" if context else f"{made}, from Python."


def _words(context: click.Context) -> Iterator[str]:
    """The command, as it could be typed again."""
    yield from ("opfrelax", context.info_name or "")
    for option in context.command.params:
        name = option.name or ""
        if context.get_parameter_source(name) != ParameterSource.COMMANDLINE:
            continue
        if (value := context.params.get(name)) is None:
            continue
        values = _texts(value)
        if isinstance(option, click.Argument):
            yield from values
        elif isinstance(value, bool):
            yield (option.opts if value else option.secondary_opts)[0]
        else:
            for text in values if option.multiple else [",".join(values)]:
                yield from (option.opts[0], text)


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{name}={','.join(_texts(own))}" for name, own in value.items()]
    each = value if isinstance(value, tuple | list) else [value]
    return [f"{v:.12g}" if isinstance(v, float) else str(v) for v in each]
