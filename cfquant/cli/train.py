"""`cfquant train`, whose options are LightningCLI's."""

import argparse

from lightning.fabric.utilities.exceptions import MisconfigurationException

from cfquant.training.command import train


def run(options: argparse.Namespace) -> None:
    """Train, with bad options as plain errors."""
    try:
        train(options.words)
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise ValueError(str(error)) from error
