"""Where a command runs if nobody says."""

import logging
import os

import torch

from cfquant.backends import Unavailable
from cfquant.layer import BCD


def default_device() -> str:
    """This process's GPU if the kernel works there. Otherwise the CPU, with its own kernel."""
    if not torch.cuda.is_available():
        return "cpu"
    name = f"cuda:{int(os.environ.get('LOCAL_RANK') or 0) % torch.cuda.device_count()}"
    try:  # the paper's size shares this kernel
        channel = torch.ones(2, 2, 4, dtype=torch.complex64).to(name)
        BCD(1, backend="kernel")(channel, 32, power=1, noise=1)
    except Unavailable as error:
        logging.getLogger("cfquant").warning("Running on the CPU, since %s.", error)
        return "cpu"
    return name
