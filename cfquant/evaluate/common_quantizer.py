"""One quantizer for a whole comparison, if the caller has named none."""

from collections.abc import Mapping, Sequence

from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.solving import rehearse
from cfquant.problem.constants import QUANTIZERS


def on_one_quantizer(
    methods: Mapping[str, Sequence[Method]], chunk: Chunk | None, budget: float
) -> dict[str, list[Method]]:
    """Texts that name no quantizer take the one of the user's own methods, if those agree.

    Btot leaves out the scales of "matched", so its lead over a rival on "fixed" would be false.
    """
    every, schemes = [one for seeds in methods.values() for one in seeds], set()
    if chunk is not None and any(one.for_quantizer for one in every):
        theirs = (one for one in every if one.has_bit_map and (one.weights or not one.own))
        schemes = {rehearse(one, chunk, budget, False).scheme for one in theirs} & {*QUANTIZERS}
    common = schemes.pop() if len(schemes) == 1 else None
    return {
        name: [one.for_quantizer(common) if common and one.for_quantizer else one for one in seeds]
        for name, seeds in methods.items()
    }
