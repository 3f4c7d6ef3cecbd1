"""The entry point, which turns bad input into one message and a non-zero exit."""

import argparse
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence

from cfquant.backends import Unavailable
from cfquant.cli.options import build_parser
from cfquant.cli.values import shielded


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = shielded(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:
        _own_the_process()
    if words[:1] == ["train"]:  # it has a parser of its own
        options = argparse.Namespace(command="train", words=words[1:])
    else:
        options = build_parser().parse_args(words)
    try:
        importlib.import_module(f"cfquant.cli.{options.command}").run(options)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError, OverflowError, RuntimeError) as error:
        if (cause := _cause(error)) is None:
            raise
        print(f"cfquant: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cfquant: interrupted", file=sys.stderr)
        return 130
    return 0


def _cause(error: Exception) -> str | None:
    """In a user's words; None for a fault of the program, which keeps its traceback."""
    if isinstance(error, OverflowError):
        return "a number in the options or the scenario is too large to compute with"
    if not isinstance(error, RuntimeError):
        return str(error) or "out of memory"
    if isinstance(error, Unavailable):
        return str(error)
    if "CUDA" in str(error) and "out of memory" in str(error):
        return "the GPU is out of memory. Other programs may be using it; try the CPU"
    if "can't allocate memory" in str(error) or "out of memory" in str(error):
        return "out of memory: the network is too large for this method or scenario on this device"
    return None


def _own_the_process() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    log = logging.getLogger("cfquant")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
