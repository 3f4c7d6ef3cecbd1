"""The files in tests/cases, and how the commands are run on them."""

import shlex

from tests.support import ROOT

CASES = ROOT / "tests" / "cases"
PROBLEM = ("--budget", 120, "--power", "2W", "--noise", "-92dBm")


def words(line):
    return [CASES / word if (CASES / word).exists() else word for word in shlex.split(line)]


def suggestions(output):
    lines = (line for line in output.splitlines() if line.lstrip().startswith("cfquant "))
    return [shlex.split(line)[1:] for line in lines]
