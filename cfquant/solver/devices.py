"""Where a command runs if nobody says."""

import logging
import os

import torch

from cfquant.backends import Unavailable
from cfquant.solver.bcd import BCD

_LEAST_MEMORY = 2**29  # bytes, which the kernel's workspace alone may take


def default_device() -> str:
    """This process's GPU if the kernel works there. Otherwise the CPU, with its own kernel."""
    if not torch.cuda.is_available():
        return "cpu"
    try:
        name = f"cuda:{int(os.environ.get('LOCAL_RANK') or 0) % torch.cuda.device_count()}"
        channel = torch.ones(2, 2, 4, dtype=torch.complex64).to(name)  # the paper's kernel
        channel.new_empty(_LEAST_MEMORY, dtype=torch.uint8)
        BCD(1, backend="kernel")(channel, 32, power=1, noise=1).bits.cpu()
    except Exception as error:  # PyTorch also lists GPUs that are too old for it, busy or full
        cause = (str(error).strip() or repr(error)).splitlines()[0].partition(". ")[0]
        cause = (
            str(error) if isinstance(error, Unavailable) else f"the GPU cannot be used ({cause})"
        )
        logging.getLogger("cfquant").warning("Running on the CPU, since %s.", cause)
        return "cpu"
    return name
