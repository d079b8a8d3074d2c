"""Feeds a script to the engine one statement at a time, leaving out all that has side effects.

The engine never sees a path of the user's: redirects are followed here, and data files are copied
to a scratch folder, which is also where any stray output would land.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from opfrelax._words import listed
from opfrelax.errors import InputError, naming
from opfrelax.io.opendss import policy
from opfrelax.io.opendss.crash_guards import check_counts, check_meters, fuse_action
from opfrelax.io.opendss.engine import Engine, EngineError, keywords, properties
from opfrelax.io.opendss.locate import locate
from opfrelax.io.opendss.snapshot import CONTROLS_UNSETTLED
from opfrelax.io.opendss.syntax import Parameter, expand, parameters, spelled_out, statements
from opfrelax.io.parsing.text import decode

_DUPLICATE = 266  # the engine's error number
_VARIABLE = re.compile(r"@[^.^]*")
_PLAIN = rf"(?:{'|'.join(sorted(policy.PLAIN_CLASSES))})\."
# The usual spellings of a statement that `_edit` would pass on as it is, in lower case.
_PLAIN_EDIT = re.compile(
    rf"""(?:new|edit) [ \t]+ (?:object=)? (?: {_PLAIN}[^ \t,=!/]* | "{_PLAIN}[^"]*" )
         (?: [ \t]+ [^ \t=] | $ )""",
    re.VERBOSE,
)


class _LocatedError(InputError):
    """Already says in which file and line it arose."""


class Script:
    """With a `frequency`, that is the default throughout, wherever the script sets it."""

    def __init__(self, engine: Engine, scratch: Path, frequency: float | None = None) -> None:
        self._notes: list[str] = []
        self._redefined: dict[str, None] = {}
        self.moves_in_time = False  # whether steps that are skipped here would run in OpenDSS
        self._engine = engine
        self._scratch = scratch
        self._folder = Path()
        self._running: list[Path] = []
        self._variables: dict[str, str] = {}
        self._bytes = self._files = 0
        self._in_snapshot_mode = True
        self.frequency = frequency
        engine.work_in(scratch)
        if frequency:
            engine.run(f"set defaultbasefrequency={frequency!r}")
            self._note(
                f"DefaultBaseFrequency={frequency:g} is read as if it came before New Circuit. "
                "Move it there to run the script in OpenDSS."
            )

    @property
    def notes(self) -> list[str]:
        names = listed(list(self._redefined))
        twice = f"Defined twice, so the second definition edits the first: {names}."
        return self._notes + [twice] * bool(names)

    def run(self, path: Path) -> None:
        self._count(path)
        self._folder = path.parent
        self._running.append(path)
        # The caller names the master file.
        where = f"{path}, " if len(self._running) > 1 else ""
        for number, line in list(self._statements(path, where)):
            try:
                self._statement(line)
            except _LocatedError:
                raise
            except (InputError, OSError) as error:
                raise _LocatedError(f"{where}line {number}: {error}") from None
        self._running.pop()

    def _statements(self, path: Path, where: str) -> Iterator[tuple[int, str]]:
        try:
            yield from statements(_read_text(path))
        except InputError as error:
            raise _LocatedError(f"{where}{error}") from None

    def _count(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        self._bytes += path.stat().st_size
        self._files += 1
        if self._bytes > policy.MOST_BYTES or self._files > policy.MOST_FILES:
            limit = f"{policy.MOST_BYTES / 1e6:g} MB in {policy.MOST_FILES} files"
            raise InputError(f"the model is larger than the limit of {limit}")

    def _statement(self, line: str) -> None:
        if "@" in line:
            line = " ".join(str(self._substituted(given)) for given in parameters(line))
        if _PLAIN_EDIT.match(lower := line.lower()) and "file" not in lower:
            check_counts(lower)
            self._run(line)
            return
        rest = parameters(line)
        first = next(rest, None)
        if first is None:
            return
        if first.name not in ("", "command"):  # class.name.property=value, or property=value
            target, _, name = first.name.rpartition(".")
            head = f"edit {_quoted(target)}" if target else "more"
            self._edit(line, head, target, chain([Parameter(name, first.raw)], rest))
            return
        command = expand(first.value.lower(), keywords("Command"))
        self._command(line, policy.RENAMED.get(command, command), rest)

    def _command(self, line: str, command: str, rest: Iterator[Parameter]) -> None:
        if command in policy.EDITS:
            target = _required(rest, command, "an element")
            self._edit(line, f"{command} {target}", target.value, rest)
        elif command in policy.CONTINUATIONS:
            self._edit(line, "more", "", rest)
        else:
            if command in policy.SOLVING:
                check_meters(self._engine)
            self._action(command, rest)

    def _action(self, command: str, rest: Iterator[Parameter]) -> None:
        if command in ("set", "solve"):
            self._set(command, rest)
        elif command in ("redirect", "compile"):
            self._redirect(_required(rest, command, "a file").value, stay=command == "compile")
        elif command == "cd":
            self._folder = locate(_required(rest, command, "a folder").value, self._folder)
        elif command == "var":
            self._variables |= {given.name: given.raw for given in rest if given.name}
        elif command in policy.COORDINATES:
            copy = self._copy(_required(rest, command, "a file").value, is_text=True)
            self._send(f"{command} {copy}", rest)
        elif command in policy.PASSED:
            self._in_snapshot_mode |= command == "clear"
            self._send(command, rest)
        elif command in policy.TIME_STEPS:
            self.moves_in_time = True
        elif command == "doscmd":
            self._note("The script's DOScmd commands were not run.")
        elif command not in keywords("Command"):
            raise InputError(f"{command[:40]!r} is not an OpenDSS command")
        elif command not in policy.SKIPPED:
            raise InputError(f"{command!r} is not run, as it works by writing files")

    def _substituted(self, given: Parameter) -> Parameter:
        match = _VARIABLE.match(given.value)
        raw = self._variables.get(match[0].lower()) if match else None
        if match is None or raw is None:
            return given
        if suffix := given.value[match.end() :]:
            raw = _quoted(Parameter("", raw).value + suffix)
        return Parameter(given.name, raw)

    def _redirect(self, name: str, stay: bool) -> None:
        path, folder = locate(name, self._folder, ".dss"), self._folder
        if path in self._running:
            cycle = [*self._running[self._running.index(path) :], path]
            raise InputError(f"redirects form a cycle: {' -> '.join(p.name for p in cycle)}")
        if len(self._running) >= policy.MOST_DEPTH:
            raise InputError(f"redirects are nested more than {policy.MOST_DEPTH} deep")
        self.run(path)
        self._folder = path.parent if stay else folder

    def _edit(self, line: str, head: str, target: str, given: Iterable[Parameter]) -> None:
        check_counts(line.lower())
        kind, dot, _ = target.lower().partition(".")
        if not dot:
            kind = self._engine.text("ActiveClass_Get_ActiveClassName").lower()
        if kind in policy.PLAIN_CLASSES and "file" not in line.lower():
            self._run(line)
        elif kind in self._engine.classes:
            named = spelled_out(given, list(properties(kind)))
            self._send(head, [safe for one in named for safe in self._made_safe(kind, one)])
        else:
            self._send(head, given)

    def _made_safe(self, kind: str, given: Parameter) -> Iterator[Parameter]:
        name, value = given.name, given.value.strip()
        if name in policy.LIBRARY_PROPERTIES and value.lower() not in ("", "none"):
            raise InputError(f"{kind} {name}={value}: user-written libraries are not loaded")
        saves = name == "action" and value[:1].lower() in policy.SAVING_ACTIONS.get(kind, ())
        if kind == "fuse" and name == "action":
            yield from fuse_action(value)
        elif name in policy.TEXT_FILE_PROPERTIES | policy.BINARY_FILE_PROPERTIES:
            yield Parameter(name, self._copy(value, name in policy.TEXT_FILE_PROPERTIES))
        elif not saves and name != "debugtrace":
            yield given

    def _set(self, command: str, given: Iterable[Parameter]) -> None:
        kept = []
        for option in spelled_out(given, keywords("Option")):
            if option.name == "mode":
                self._in_snapshot_mode = option.value.lower().startswith("s")
                if not self._in_snapshot_mode:
                    self.moves_in_time = True
                    self._note(f"The script's {option.value} mode is ignored: this is a snapshot.")
                    continue
            if option.name == "datapath":
                self._set_data_path(option.value)
            elif option.name == "defaultbasefrequency" and self.frequency:
                continue
            elif option.name not in policy.SKIPPED_OPTIONS:
                kept.append(option)
        if command == "solve" and self._in_snapshot_mode:
            self._send("solve", kept)
        elif kept:
            self._send("set", kept)

    def _set_data_path(self, name: str) -> None:
        try:
            self._folder = locate(name, self._folder)
        except InputError:  # usually the author's output folder, which OpenDSS would create
            self._note(f"The script's DataPath, {name}, does not exist and is ignored.")

    def _send(self, head: str, given: Iterable[Parameter]) -> None:
        self._run(" ".join([head, *(str(self._with_local_file(g)) for g in given)]))

    def _run(self, line: str) -> None:
        try:
            self._engine.run(line)
        except EngineError as error:
            if error.number == _DUPLICATE:  # OpenDSS warns, and goes on to edit the first
                _, target, *rest = parameters(line)
                self._redefined[target.value.lower()] = None
                self._engine.run(" ".join(map(str, ["edit", target, *rest])))
            elif error.number != CONTROLS_UNSETTLED:  # the final solve gives them longer
                raise

    def _with_local_file(self, given: Parameter) -> Parameter:
        """Points an array such as `mult=(file=a.csv, col=2)` at a copy of its file."""
        if "=" not in given.raw:
            return given
        first, *rest = [*parameters(given.value)] or [Parameter("", "")]
        name = expand(first.name, ["file", *sorted(policy.BINARY_FILE_PROPERTIES)])
        if name != "file" and name not in policy.BINARY_FILE_PROPERTIES:
            return given
        local = Parameter(name, self._copy(first.value, is_text=name == "file"))
        return Parameter(given.name, f"({' '.join(map(str, [local, *rest]))})")

    def _copy(self, name: str, is_text: bool) -> str:
        path = locate(name, self._folder)
        self._count(path)
        with naming(path, os_error=None):
            data = _read_text(path).encode() if is_text else path.read_bytes()
        # The engine's messages name the copy, so it keeps what it safely can of the name.
        copy = f"{self._files}_{re.sub(r'[^A-Za-z0-9.]', '_', path.name)[-100:]}"
        (self._scratch / copy).write_bytes(data)
        return copy

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def _read_text(path: Path) -> str:
    data = path.read_bytes()
    # Some exporters end a line with a NUL. UTF-16 and binary files have far more of them.
    if 0 < 20 * data.count(0) < len(data):
        data = re.sub(rb"\0(?=[\r\n]|\Z)", b"", data)
    return decode(data)


def _required(rest: Iterator[Parameter], command: str, what: str) -> Parameter:
    given = next(rest, None)
    if given is None:
        raise InputError(f"{command!r} needs {what}")
    return given


def _quoted(value: str) -> str:
    return f"'{value}'" if '"' in value else f'"{value}"'
