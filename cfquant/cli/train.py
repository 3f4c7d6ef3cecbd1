"""`cfquant train`, whose options are LightningCLI's."""

import argparse

from lightning.fabric.utilities.exceptions import MisconfigurationException

from cfquant.cli.common import blaming
from cfquant.cli.values import as_typed
from cfquant.training.command import train


def run(options: argparse.Namespace) -> None:
    """Train, with bad options as plain errors."""
    try:
        train([as_typed(word) for word in options.words], blaming)
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise ValueError(str(error)) from error
