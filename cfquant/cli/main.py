"""The entry point, which turns bad input into one message and a non-zero exit."""

import argparse
import importlib
import logging
import os
import re
import signal
import sys
from collections.abc import Sequence

from cfquant.cli.options import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = _shield_negative_values(sys.argv[1:] if arguments is None else arguments)
    if words[:1] == ["train"]:  # it has a parser of its own
        options = argparse.Namespace(command="train", words=words[1:])
    else:
        options = build_parser().parse_args(words)
    if arguments is None:
        _own_the_process()
    try:
        importlib.import_module(f"cfquant.cli.{options.command}").run(options)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        print(f"cfquant: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cfquant: interrupted", file=sys.stderr)
        return 130
    return 0


def _own_the_process() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    log = logging.getLogger("cfquant")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False


def _shield_negative_values(words: Sequence[str]) -> list[str]:
    """argparse takes -92dBm for a flag. With a space in front it is a value, and reads the same."""
    return [f" {word}" if re.fullmatch(r"-\.?\d.*[a-zA-Z,].*", word) else word for word in words]
