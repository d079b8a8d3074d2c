"""Stands in for the OpenDSS reader in its child process. A model's name says what goes wrong."""

import atexit
import os
import signal
import time
from pathlib import Path

import opfrelax as opf

seen = []


def die(**_):
    signal.signal(signal.SIGSEGV, signal.SIG_DFL)
    signal.raise_signal(signal.SIGSEGV)


def read(case, kv=None):
    name, before = Path(case).stem, list(seen)
    seen.append(name)
    with Path(case).with_name("readers").open("a") as log:
        print(os.getpid(), file=log)
    if name == "crash" or "poison" in before:
        die()
    if "garble" in before:
        raise IndexError("nonsense")
    if name == "late":
        atexit.register(os.abort)
    if name == "endless":
        time.sleep(60)
    if name.startswith("real"):
        return opf.read(case, kv=kv)
    return opf.Network(  # without the engine, which is slow to load
        buses=[opf.Bus("a", 11), opf.Bus("b", 11)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 1 + 1j)],
        loads=[opf.Load("mill", "b", 300)],
    )
