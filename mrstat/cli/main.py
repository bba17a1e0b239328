"""Runs a command and turns its outcome into an exit status."""

import gc
import importlib
import os
import signal
import sys
import traceback
from collections.abc import Sequence

from mrstat.cli.arguments import parser
from mrstat.errors import InputError


def program() -> int:
    """`main` for a process of its own, where garbage collection would waste half a second."""
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """0: done. 2: the input or the usage is at fault. 1: anything else."""
    arguments = parser().parse_args(argv)
    # Work is shared among mrstat's own threads; BLAS need not start any.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    try:
        from mrstat.cli.console import announce_compiling, logging_to_console

        if arguments.command not in ("send", "sequence"):
            announce_compiling()

        with logging_to_console(arguments.quiet):
            importlib.import_module(f"mrstat.cli.{arguments.command}").run(arguments)
    except InputError as error:
        return _fail(2, f"error: {error}")
    except KeyboardInterrupt:
        return _fail(1, "interrupted")
    except (OSError, MemoryError) as error:
        return _fail(1, f"error: {error or 'out of memory'}")
    except Exception:
        traceback.print_exc()
        return _fail(1, "error: this is a fault in mrstat or in a gadget")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _fail(status: int, message: str) -> int:
    print(f"mrstat: {message}", file=sys.stderr)
    return status
