"""What TensorBoard is shown at each validation."""

import math
import warnings

from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from cfquant.evaluate import comparison_plots, drawing
from cfquant.evaluate.figure_styles import Page
from cfquant.evaluate.problems import chunk_size
from cfquant.evaluate.runner import measure
from cfquant.evaluate.solving import solve
from cfquant.evaluate.tensorboard_events import add_figure
from cfquant.networks.loading import evaluating
from cfquant.networks.unrolled import Unrolled
from cfquant.problem.objectives import rate_objective
from cfquant.training.goals import Goal
from cfquant.training.validation import LEARNED, PAPER, SHAPED, HeldOutScores

_FOR_LAYERS = 32  # channels, since each is solved again for every depth


def show(writer: SummaryWriter, network: nn.Module, scores: HeldOutScores, step: int) -> None:
    """The gains as scalars, and the plots. Those for one budget are for the middle one."""
    budgets = scores.own.budgets
    middle = sorted(budgets)[len(budgets) // 2]
    writer.add_scalar("val/se_ratio", scores.ratio, step)
    if scores.goal.function is not None:
        writer.add_scalar("val/objective", scores.own_objective(), step)
        writer.add_scalar("val/objective_of_exact", scores.own_objective(scores.exact), step)
        writer.add_scalar("val/objective_of_rival", scores.own_objective(SHAPED), step)
    for name, values in {
        "gain_over_exact": scores.over_exact().tolist(),
        "gain_over_rival": scores.over_rival().tolist(),
        "gain_over_untrained": scores.over_untrained().tolist(),
        "unserved_users": [row["unserved"] for row in scores.own.rows()],
    }.items():
        for budget, value in zip(budgets, values, strict=True):
            if not math.isnan(value):
                writer.add_scalar(f"{name}/Btot_{budget:05.0f}", value, step)

    results = [scores.own, scores.others]
    title = f"Step {step}; {scores.own.schemes[LEARNED]} quantizer; "
    if scores.goal != Goal():
        title = f"NOT this run's objective, for which see the gains\n{title}"
    with evaluating([network]):
        pictures = {
            "1_se_vs_budget": comparison_plots.figure(results, "budget", title + scores.own.title),
            "2_bit_maps": _bit_maps(scores, middle),
            "4_se_vs_layer": _layers(scores, middle, title),
            "5_user_se": comparison_plots.figure(
                results, "cdf", f"{title}{scores.own.samples} channels"
            ),
        }
        if scores.goal.function is None:
            pictures["6_gain"] = _gains(scores, step)
        if isinstance(network, Unrolled):
            pictures["3_tweaks"] = _tweaks(network, step)
    for tag, figure in pictures.items():
        add_figure(writer, tag, figure, step)
    writer.flush()


def _gains(scores: HeldOutScores, step: int) -> Figure:
    figure = Page(7.5, 4.2)
    axes, measure = figure.subplots(), rate_objective(scores.goal.name).measure
    axes.axhline(1, color="black", linewidth=0.8)
    drawing.draw_curves(axes, scores.gains())
    drawing.doubling_axis(axes, scores.own.budgets)
    drawing.add_legend(axes)
    axes.set(xlabel=drawing.BUDGET_LABEL, ylabel=f"Ratio of the {measure}")
    axes.set_title(f"Step {step}; paired 95% intervals", fontsize="medium")
    axes.ticklabel_format(axis="y", useOffset=False)
    return figure


def _bit_maps(scores: HeldOutScores, budget: float) -> Figure:
    """For the first held-out channel, or its first bundle."""
    maps = {}
    for name in (LEARNED, SHAPED, scores.exact):
        design = solve(scores.methods[name], scores.chunk.part(slice(1)), budget, False).design
        assert design is not None
        maps[name] = design.bits.flatten(0, -3)[0].long().numpy(force=True)
    return drawing.bit_maps(maps, f"Btot = {budget:g}")


def _layers(scores: HeldOutScores, budget: float, title: str) -> Figure:
    """A network that cannot stop early is a level line."""
    some = scores.chunk.part(slice(min(_FOR_LAYERS, chunk_size(scores.chunk.channel.shape[1:]))))
    if not (exact := scores.kept.get("layers")):
        methods = {name: scores.methods[name] for name in (PAPER, scores.exact, SHAPED)}
        exact = scores.kept["layers"] = measure(methods, [some], [budget], by_iteration=True)
    learned = {LEARNED: scores.methods[LEARNED]}
    try:
        own = measure(learned, [some], [budget], by_iteration=True)
    except Exception as error:  # the user's code may raise anything, and this is only a plot
        warnings.warn(f"the network cannot be stopped early: {error}", stacklevel=1)
        own = measure(learned, [some], [budget])
    return comparison_plots.figure([own, exact], "iteration", title + own.title)


def _tweaks(network: Unrolled, step: int) -> Figure:
    figure = Page(7.5, 4.2)
    axes = figure.subplots()
    table = [values.tolist() for values in network.tweaks.values()]
    edges = (0.5, network.layers + 0.5, len(table) - 0.5, -0.5)
    image = axes.imshow(table, "RdBu", CenteredNorm(), aspect="auto", extent=edges)
    figure.colorbar(image, label="Tweak (0 is the exact step)")
    axes.set(xlabel="Layer", title=f"Step {step}")
    axes.set_yticks(range(len(table)), list(network.tweaks))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
