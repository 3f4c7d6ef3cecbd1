"""Where a command runs if nobody says."""

import logging
import os

import torch

_LEAST_MEMORY = 2**29  # bytes


def default_device() -> str:
    """This process's GPU if PyTorch works there, and otherwise the CPU. Nothing is compiled."""
    if not torch.cuda.is_available():
        return "cpu"
    try:
        name = f"cuda:{int(os.environ.get('LOCAL_RANK') or 0) % torch.cuda.device_count()}"
        matrix = torch.eye(2, dtype=torch.complex128).to(name)
        matrix.new_empty(_LEAST_MEMORY, dtype=torch.uint8)
        torch.linalg.cholesky(matrix @ matrix).cpu()
    except Exception as error:  # PyTorch also lists GPUs that are too old for it, busy or full
        cause = (str(error).strip() or repr(error)).splitlines()[0].partition(". ")[0]
        message = "Running on the CPU, since the GPU cannot be used (%s)."
        logging.getLogger("cfquant").warning(message, cause)
        return "cpu"
    return name
