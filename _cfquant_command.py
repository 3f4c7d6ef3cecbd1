"""Starts the `cfquant` command. It lies outside the package; `cfquant/__init__.py` says why."""

from cfquant.cli.main import main

__all__ = ["main"]
