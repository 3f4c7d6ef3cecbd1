"""A finished sweep as TensorBoard events."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from cfquant.evaluate.drawing import Curve


def write_sweep(
    folder: Path, tag: str, figure: Figure, panels: Mapping[str, Mapping[str, Curve]]
) -> None:
    """The figure, and each curve with its place on the axis as the step, in one run a method.

    Steps may be written only once, so this sweep's earlier events in these runs are replaced.
    """
    with _replacing(folder, tag) as writer:
        add_figure(writer, tag, figure, 0)
    for method in next(iter(panels.values())):
        with _replacing(folder / method.replace(" ", "_"), tag) as writer:
            for panel, curves in panels.items():
                for place, estimate in curves[method].items():
                    writer.add_scalar(f"{tag}/{panel}", estimate.value, min(round(place), 2**62))


def add_figure(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    """Like the writer's own method, but with no use of pyplot."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def _replacing(folder: Path, tag: str) -> SummaryWriter:
    for earlier in folder.glob(f"events.out.tfevents.*.{tag}"):
        earlier.unlink()
    return SummaryWriter(str(folder), filename_suffix=f".{tag}")
