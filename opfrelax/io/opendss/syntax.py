"""Splits OpenDSS scripts into statements and parameters, as the engine does."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from opfrelax.errors import InputError

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]* ( "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?
               | (?: [^ \t,=!/] | /(?!/) )* ) [ \t]* ([,=]?)""",
    re.VERBOSE,
)


class Parameter(NamedTuple):
    name: str  # in lower case; empty if the value is given by position
    raw: str  # the value with its quotes or brackets

    @property
    def value(self) -> str:
        closer = _CLOSERS.get(self.raw[:1])
        return self.raw[1:].removesuffix(closer) if closer else self.raw

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are not blank or comments."""
    # DOS editors end a file with Ctrl-Z, and text pasted from the web has no-break spaces.
    lines = text.rstrip("\x1a").replace("\xa0", " ").split("\n")
    in_comment = False
    for number, line in enumerate(map(str.strip, lines), 1):
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            if number == len(lines) and _is_cut_off(line):
                raise InputError(f"line {number}: the file ends in mid-statement; is it cut off?")
            yield number, line


def parameters(line: str) -> Iterator[Parameter]:
    """Stops at a comment or, like the engine, at the first empty value."""
    position, name = 0, ""
    while match := _TOKEN.match(line, position):
        token, delimiter = match.groups()
        position = match.end()
        if delimiter == "=" and token and not name:
            name = Parameter("", token).value.lower()
        elif token:
            yield Parameter(name, token)
            name = ""
        else:
            return


def literal(name: str) -> str:
    """`name` as one value that the engine takes for text, whatever quotes or delimiters it has."""
    spellings = [f"{start}{name}{end}" for start, end in _CLOSERS.items() if end not in name]
    spelling = next(iter(spellings), name)
    has_control = any(ord(letter) < 32 and letter != "\t" for letter in name)
    if has_control or [given.value for given in parameters(spelling)] != [name]:
        raise InputError(f"the name {name!r} cannot be written in an OpenDSS script")
    return spelling


def disabling(name: str) -> str:
    """The command that disables an element. `disable` would take the name * for its whole class."""
    return f"edit {literal(name)} enabled=no"


def spelled_out(given: Iterable[Parameter], names: list[str]) -> Iterator[Parameter]:
    """Each parameter under its full name. A value without a name is for the next one in order."""
    index = -1
    for parameter in given:
        name = expand(parameter.name, names) if parameter.name else "".join(names[index + 1 :][:1])
        index = names.index(name) if name in names else len(names)
        yield Parameter(name, parameter.raw)


def expand(word: str, names: list[str]) -> str:
    """The name that `word` abbreviates, or `word` itself."""
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), word)


def _is_cut_off(line: str) -> bool:
    token, delimiter = [found for found in _TOKEN.findall(_code(line)) if any(found)][-1]
    closer = _CLOSERS.get(token[:1])
    return delimiter == "=" or (closer is not None and not token[1:].endswith(closer))


def _code(line: str) -> str:
    """The line without its comment."""
    position = 0
    while (match := _TOKEN.match(line, position)) and match.end() > position:
        position = match.end()
    return line[:position]
