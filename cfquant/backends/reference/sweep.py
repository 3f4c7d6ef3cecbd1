"""The APs' side: the paper's update of the precoder, one block after another."""

import torch

from cfquant.backends.reference.block import solve_block
from cfquant.backends.reference.systems import DirectSystems, Systems, WoodburySystems
from cfquant.backends.reference.users import weighted_errors
from cfquant.problem.guards import uses_woodbury
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate


def update_precoder(problem: Problem, iterate: Iterate) -> Iterate:
    """Solve (27) for each AP in turn, each seeing the blocks before it."""
    links = problem.channel.movedim(-2, 0)  # (L, ..., R, N)
    weighted = (iterate.weight.unsqueeze(-1) * links).mH
    wanted = links.mH @ iterate.target
    odds, diagonals = iterate.odds.movedim(-2, 0), iterate.diagonals.movedim(-2, 0)

    systems: Systems  # those of all APs at once, since they do not change during a sweep
    if uses_woodbury(links.shape[-2], links.shape[-1], problem.error_cov is not None):
        systems = WoodburySystems.build(links, iterate.weight, diagonals, odds)
    else:
        grams = (weighted @ links).unsqueeze(-3)  # A_l (29)
        if (errors := weighted_errors(problem, iterate.weight)) is not None:
            grams = grams + errors.movedim(-3, 0)
        systems = DirectSystems.build(grams, diagonals, odds)

    received, blocks, multipliers = iterate.received, [], []
    each_ap = (links, weighted, wanted, iterate.precoder.movedim(-3, 0))
    for system, link, back, want, before, guess in zip(
        map(type(systems)._make, zip(*(part.unbind() for part in systems), strict=True)),
        *(part.unbind() for part in each_ap),
        iterate.multipliers.detach().unbind(-1),
        strict=True,
    ):
        others = received - link @ before  # as in (25)
        block, multiplier = solve_block(system, want - back @ others, guess)
        received = others + link @ block
        blocks.append(block)
        multipliers.append(multiplier)
    return iterate._replace(
        precoder=torch.stack(blocks, -3),
        received=received,
        multipliers=torch.stack(multipliers, -1),
    )
