"""Runs a command and turns its outcome into an exit status."""

import ctypes
import gc
import importlib
import os
import signal
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from mrstat.cli.log_stream import drop_unwritten_text, forgiving_stderr, open_standard_streams
from mrstat.cli.options.commands import parser
from mrstat.errors import InputError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h


def program() -> int:
    """`main` for a process of its own, whose memory may be managed to suit it."""
    # Going through the libraries' objects would take half a second. `_run` sets them aside.
    gc.set_threshold(50_000)
    gc.disable()
    _keep_freed_memory()
    open_standard_streams()
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)  # so that it cleans up
    status = main(is_alone=True)
    drop_unwritten_text()
    gc.freeze()
    return status


def _keep_freed_memory() -> None:
    """Otherwise glibc returns each work array to the system, and page faults bring it back."""
    if sys.platform == "linux" and (setting := getattr(ctypes.CDLL(None), "mallopt", None)):
        setting(_M_MMAP_THRESHOLD, 32 * 2**20)
        setting(_M_TRIM_THRESHOLD, 256 * 2**20)
        setting(_M_ARENA_MAX, 1)  # so that what one thread has freed serves the others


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
        from mrstat.cli.console import logging_to_console

        if arguments.command not in ("send", "resend", "sequence", "regions"):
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


def _fail(status: int, message: str) -> int:
    print(f"mrstat: {message}", file=sys.stderr)
    return status
