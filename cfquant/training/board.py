"""What TensorBoard is shown at each validation."""

import math
import warnings

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from cfquant.evaluate import comparison_plots, drawing
from cfquant.evaluate.problems import chunk_size
from cfquant.evaluate.runner import measure
from cfquant.evaluate.solving import solve
from cfquant.evaluate.tensorboard_events import add_figure
from cfquant.networks.loading import evaluating
from cfquant.networks.unrolled import Unrolled
from cfquant.problem.tweaks import STEP_TWEAKS
from cfquant.training.validation import EXACT, LEARNED, HeldOutScores

_FOR_LAYERS = 128  # channels, since each is solved again for every depth


def show(
    writer: SummaryWriter, network: nn.Module, held_out_scores: HeldOutScores, step: int
) -> None:
    """The gains as scalars, and the plots. Those for one budget are for the middle one."""
    budgets = held_out_scores.own.budgets
    middle = sorted(budgets)[len(budgets) // 2]
    writer.add_scalar("val/se_ratio", held_out_scores.ratio, step)
    if held_out_scores.goal.function is not None:
        writer.add_scalar("val/objective", held_out_scores.own_objective(), step)
        writer.add_scalar("val/objective_of_exact", held_out_scores.own_objective(EXACT), step)
    for name, values in {
        "gain_over_exact": held_out_scores.over_exact().tolist(),
        "gain_over_rival": held_out_scores.over_rival().tolist(),
        "gain_over_untrained": held_out_scores.over_untrained().tolist(),
        "unserved_users": [row["unserved"] for row in held_out_scores.own.rows()],
    }.items():
        for budget, value in zip(budgets, values, strict=True):
            if not math.isnan(value):
                writer.add_scalar(f"{name}/Btot_{budget:05.0f}", value, step)

    results = [held_out_scores.own, held_out_scores.others]
    title = f"Step {step}; {held_out_scores.own.schemes[LEARNED]} quantizer; "
    with evaluating([network]):
        pictures = {
            "1_se_vs_budget": comparison_plots.figure(
                results, "budget", title + held_out_scores.own.title
            ),
            "2_bit_maps": _bit_maps(held_out_scores, middle),
            "4_se_vs_layer": _layers(held_out_scores, middle, title),
            "5_user_se": comparison_plots.figure(
                results, "cdf", f"{title}{held_out_scores.own.samples} channels"
            ),
        }
        if type(network) is Unrolled:
            pictures["3_tweaks"] = _tweaks(
                writer, network, held_out_scores, budgets.index(middle), step
            )
    for tag, figure in pictures.items():
        add_figure(writer, tag, figure, step)
    writer.flush()


def _bit_maps(held_out_scores: HeldOutScores, budget: float) -> Figure:
    """For the first held-out channel, or its first bundle."""
    maps = {}
    for name in (LEARNED, EXACT):
        design = solve(
            held_out_scores.methods[name], held_out_scores.chunk.part(slice(1)), budget, False
        ).design
        assert design is not None
        maps[name] = design.bits.flatten(0, -3)[0].long().numpy(force=True)
    return drawing.bit_maps(maps, f"Btot = {budget:g}")


def _layers(held_out_scores: HeldOutScores, budget: float, title: str) -> Figure:
    """A network that cannot stop early is a level line."""
    some = held_out_scores.chunk.part(
        slice(min(_FOR_LAYERS, chunk_size(held_out_scores.chunk.channel.shape[1:])))
    )
    exact = measure({"exact": held_out_scores.methods[EXACT]}, [some], [budget], by_iteration=True)
    learned = {LEARNED: held_out_scores.methods[LEARNED]}
    try:
        own = measure(learned, [some], [budget], by_iteration=True)
    except Exception as error:  # the user's code may raise anything, and this is only a plot
        warnings.warn(f"the network cannot be stopped early: {error}", stacklevel=1)
        own = measure(learned, [some], [budget])
    return comparison_plots.figure([own, exact], "iteration", title + own.title)


def _tweaks(
    writer: SummaryWriter, network: Unrolled, held_out_scores: HeldOutScores, shown: int, step: int
) -> Figure:
    """For the first held-out channel."""
    first = held_out_scores.chunk.part(slice(1)).without_history()
    budgets = held_out_scores.own.budgets
    tables = [network.tweaks(first.estimate, budget, **first.keywords) for budget in budgets]
    steps = torch.stack([one.flatten(0, -3)[0, :, : len(STEP_TWEAKS)] for one in tables])
    tweaks = steps.numpy(force=True)
    for layer, values in enumerate(tweaks[shown], start=1):
        for name, value in zip(STEP_TWEAKS, values, strict=True):
            writer.add_scalar(f"tweak_{name}/layer_{layer}", value, step)
    return drawing.tweaks(tweaks, budgets)
