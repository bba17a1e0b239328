"""Runs a command and turns its outcome into an exit status."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from mrstat import heap
from mrstat.cli.log_stream import drop_unwritten_text, forgiving_stderr, open_standard_streams
from mrstat.cli.options.commands import parser
from mrstat.compute.parallel import is_one_of_several, thread_count
from mrstat.errors import InputError
from mrstat.study.digest import begin_digest

_TURN = 5e-5  # s that a thread waits for the interpreter, where Python has 5 ms
_MEMORY_PER_BYTE = 3  # of a scan's file, about what a slice's reconstruction needs


def program() -> int:
    """`main` for a process of its own, whose memory may be managed to suit it."""
    # Going through the libraries' objects would take half a second. `_run` sets them aside.
    gc.set_threshold(50_000)
    gc.disable()
    # A thread that builds a table needs the interpreter between its kernels, while this one reads.
    sys.setswitchinterval(_TURN)
    heap.keep_freed_memory()
    open_standard_streams()
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)  # so that it cleans up
    status = main(is_alone=True)
    drop_unwritten_text()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None, *, is_alone: bool = False) -> int:
    """0: done. 2: the input or the usage is at fault. 1: anything else.

    A command that `is_alone` in its process may start another.
    """
    arguments = parser().parse_args(argv)
    with forgiving_stderr(detached=arguments.command == "serve"):
        return _run(arguments, is_alone)


def _run(arguments: Namespace, is_alone: bool) -> int:
    # Work is shared among mrstat's own threads; BLAS need not start any.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    try:
        if is_alone:
            _use_idle_core(arguments)
        from mrstat.cli.console import logging_to_console

        if arguments.command not in ("send", "resend", "sequence", "regions", "repeatability"):
            from mrstat.warm.first_run import watch_compiling

            watch_compiling(helped=is_alone and arguments.command in ("recon", "serve", "demo"))

        serving = arguments.command == "serve"
        with logging_to_console(arguments.quiet, serving, arguments.log_file if serving else None):
            command = importlib.import_module(f"mrstat.cli.{arguments.command}")
            if is_alone:
                gc.freeze()
                gc.enable()
            command.run(arguments)
        print(end="", flush=True)  # so that a closed pipe is noticed here
    except InputError as error:
        return _fail(2, f"error: {error}")
    except KeyboardInterrupt:
        return _fail(1, "interrupted")
    except BrokenPipeError:  # as in `mrstat info scan.h5 | head`
        return 1
    except (OSError, MemoryError) as error:
        return _fail(1, f"error: {error or 'out of memory'}")
    except Exception:
        traceback.print_exc()
        return _fail(1, "error: this is a fault in mrstat or in a gadget")
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _use_idle_core(arguments: Namespace) -> None:
    """For work that needs no interpreter, while the imports hold that."""
    size = _memory_for(arguments)
    heap.fetch_memory(size)
    if size and arguments.command == "recon" and (scan := Path(arguments.scan[0])).is_file():
        begin_digest(scan)


def _memory_for(arguments: Namespace) -> int:
    """Bytes that are worth fetching during the imports. Under MPI, or on one core, none is idle."""
    if is_one_of_several() or thread_count() == 1:
        return 0
    if arguments.command == "recon":
        with contextlib.suppress(OSError, ValueError):
            return _MEMORY_PER_BYTE * Path(arguments.scan[0]).stat().st_size
    return heap.MOST_BYTES if arguments.command == "serve" else 0


def _fail(status: int, message: str) -> int:
    print(f"mrstat: {message}", file=sys.stderr)
    return status
