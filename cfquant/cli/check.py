"""`cfquant check`: a GPU against the CPU, as a report."""

import argparse

from cfquant.cli import common, device_check
from cfquant.support.atomic import atomic, check_folder


def run(options: argparse.Namespace) -> None:
    """Print each line as it is measured, and keep the file up to date, in case the GPU fails."""
    check_folder("--out", options.out.parent)
    device, lines, failed = common.device_of(options), [], False
    for line, passed in device_check.report(device, 60 * options.minutes):
        print(line, flush=True)
        lines.append(line)
        failed |= not passed
        with atomic(options.out) as draft:
            draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
    if failed:
        raise ValueError(f"not every check has passed on {device}; {options.out} has the report")
    print(f"\nWrote {options.out}")
