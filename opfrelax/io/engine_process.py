"""Runs the OpenDSS engine in a child process, where a crash cannot take the caller down.

The child is a new interpreter, so nothing is forked and no main module is imported again. Calls
and answers are pickles in a private folder. The child's stdin is its lifeline: a byte tells it to
begin, and it ends at once when the pipe closes, however the parent went.

The engine can corrupt its heap and crash only later, so an answer counts once its child has exited
cleanly.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from opfrelax.errors import InputError, ValidationError
from opfrelax.io.parsing.text import assumed_encoding, assuming

_LOADS_THE_ENGINE = "opfrelax.io.opendss.reader"
_SERVE = f"import sys, {__name__} as child; child.serve(*sys.argv[1:])"
_CALLS, _OUTPUT, _STARTED = "calls", "output", "started"


class Call(NamedTuple):
    file: str  # to blame for a crash
    function: str  # as "module:name", so that the parent need not load the engine
    arguments: dict[str, Any]


def run(call: Call) -> Any:
    [answer] = run_each([call])
    if isinstance(answer, InputError):
        raise answer
    return answer


def run_each(calls: Sequence[Call]) -> list[Any]:
    """What each call returns, or its InputError.

    Calls share a child. A file is blamed for a crash only in a child that has seen no other.
    """
    final: dict[int, Any] = {}
    groups = deque([range(len(calls))])
    while groups:
        if not (group := groups.popleft()):
            continue
        try:
            with closing(_take_child()) as child:
                answers, code = child.answer([calls[k] for k in group])
        except OSError as error:
            cause = f"cannot run the OpenDSS engine in a process of its own: {error}"
            final |= {k: InputError(f"{calls[k].file}: {cause}") for k in group}
            continue
        done = len(answers)
        if code == 0 and done == len(group):
            final |= zip(group, answers, strict=True)
            groups += [range(k, k + 1) for k in group[1:] if isinstance(final[k], _Unexplained)]
        elif len(group) == 1 or done == 0:
            final[group[0]] = _crash(calls[group[0]].file, code)
            groups.append(group[1:])
        elif done < len(group):
            groups += [group[:done], group[done : done + 1], group[done + 1 :]]
        else:  # it crashed on its way out, which any of the files may have caused
            groups += [group[: done // 2], group[done // 2 :]]
    return [final[k] for k in range(len(calls))]


class _Unexplained(InputError):
    """An error that may come from a heap that an earlier file corrupted."""


def _crash(file: str, code: int) -> InputError:
    how = f"exit code {code}"
    with suppress(ValueError):
        how = (code < 0 and signal.strsignal(-code)) or how
    return InputError(
        f"{file}: the OpenDSS engine crashed on this model ({how}). "
        "Comment out parts of it to find the command that it cannot take"
    )


_waiting: ContextVar["_Child | None"] = ContextVar("waiting", default=None)


@contextmanager
def standing_by() -> Iterator[None]:
    """Start a child for the next call, so that it loads while the caller does other work."""
    with ExitStack() as stack:
        with suppress(OSError):  # the call will try again, and say what is wrong
            child = stack.enter_context(closing(_Child()))
            stack.callback(_waiting.reset, _waiting.set(child))
        yield


def _take_child() -> "_Child":
    child = _waiting.get()
    return _Child() if child is None or child.closed else child


class _Child:
    def __init__(self) -> None:
        self.closed = False
        self._scratch = tempfile.TemporaryDirectory(prefix="opfrelax-", ignore_cleanup_errors=True)
        self._folder = Path(self._scratch.name)
        with (self._folder / _OUTPUT).open("wb") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVE, self._scratch.name, _LOADS_THE_ENGINE],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                bufsize=0,
                env={**os.environ, "PYTHONPATH": _search_path()},
            )

    def answer(self, calls: Sequence[Call]) -> tuple[list[Any], int]:
        """The answers that it got as far as giving, and its exit code."""
        assert self._process.stdin is not None
        _save((calls, assumed_encoding()), self._folder / _CALLS)
        with suppress(OSError):  # it has died already
            self._process.stdin.write(b"\n")
        code = self._process.wait()
        if not (self._folder / _STARTED).exists():
            said = (self._folder / _OUTPUT).read_text(errors="replace").strip().splitlines()
            raise ChildProcessError(said[-1] if said else f"exit code {code}")
        files = (self._folder / str(k) for k in range(len(calls)))
        return [pickle.loads(file.read_bytes()) for file in files if file.exists()], code

    def close(self) -> None:
        self.closed = True
        with self._process:  # which closes the pipe, and waits
            self._process.kill()
        self._scratch.cleanup()


def _search_path() -> str:
    """The parent's, so that the child runs the same opfrelax."""
    folders = [str(Path(entry).resolve()) for entry in sys.path]
    home = str(Path(__file__).resolve().parents[2])
    return os.pathsep.join([home] * (home not in folders) + folders)


def _save(value: object, path: Path) -> None:
    """Whole or not at all."""
    draft = path.with_suffix(".part")
    draft.write_bytes(pickle.dumps(value))
    draft.replace(path)


def serve(scratch: str, reader: str) -> None:
    """All that the child does."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler waits for the engine
    folder, begin, lifeline = Path(scratch), threading.Event(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_watch, args=(lifeline, begin, folder), daemon=True).start()
    tempfile.tempdir = scratch  # so that a crash leaves nothing behind
    _load(reader)
    (folder / _STARTED).touch()
    begin.wait()
    calls, encoding = pickle.loads((folder / _CALLS).read_bytes())
    with assuming(encoding):
        for k, call in enumerate(calls):
            _save(_answer(call), folder / str(k))


def _load(reader: str) -> None:
    """OpenDSSDirect.py loads pandas if it can, which takes as long as all the rest."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault("pandas", None)
    with suppress(ImportError):  # the call that needs the reader will load it, or say why not
        import_module(reader)
    if modules["pandas"] is None:
        del modules["pandas"]


def _watch(lifeline: int, begin: threading.Event, folder: Path) -> None:
    with suppress(OSError):
        while os.read(lifeline, 1):
            begin.set()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _answer(call: Call) -> Any:
    try:
        return resolve_name(call.function)(**call.arguments)
    except ValidationError as error:
        return error
    except InputError as error:  # the engine catches some of its own faults, under this name
        return (_Unexplained if "access violation" in str(error).lower() else InputError)(
            str(error)
        )
    except Exception as error:
        return _Unexplained(f"{call.file}: {type(error).__name__} in the OpenDSS reader: {error}")
