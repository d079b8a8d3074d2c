"""Starts the command in a process of its own."""

import gc

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # the default spends much of start-up on collecting


def run() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from opfrelax.cli.main import main

    try:
        main(prog_name="opfrelax")
    finally:
        gc.freeze()  # so that Python does not go through them all once more on leaving


if __name__ == "__main__":
    run()
