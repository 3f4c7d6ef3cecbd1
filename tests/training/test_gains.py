"""The picture of the gains is by the run's own objective, with paired intervals."""

import lightning
import pytest
import scipy.stats

import cfquant
from cfquant.training import Channels, Learner

SCENARIO = cfquant.Scenario(users=3, aps=4, antennas=2)


@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_the_gains_are_those_of_the_scalars(objective):
    learner = Learner(layers=1, rounds=1, objective=objective)
    data = Channels(SCENARIO, varied=0, budgets=[12, 48], validation_size=64)
    lightning.Trainer(logger=False, enable_progress_bar=False).validate(
        learner, data, verbose=False
    )
    scores = learner._held_out_scores
    start, rival = (list(curve.values()) for curve in scores.gains().values())
    assert start == [(1, 0), (1, 0)]
    assert [one.value for one in rival] == pytest.approx(scores.over_rival())
    if objective == "sum-rate":  # by the delta method
        ours, theirs = (
            x[0].sum(-1) for x in (scores.own.se["learned"], scores.others.se["shaped model"])
        )
        spread = scipy.stats.sem((ours - rival[0].value * theirs).numpy()) / float(theirs.mean())
        assert rival[0].margin == pytest.approx(1.96 * spread, rel=0.2)


def test_slips_with_a_recipe_are_named(tmp_path):
    with pytest.warns(UserWarning, match="one bit a coefficient is 1024"):
        Channels(budgets=[1, 2, 4], validation_size=1)
    (tmp_path / "recipe.yaml").write_text("format_version: 3\nmodel: {layers: 2}\n")
    with pytest.raises(ValueError, match="is a recipe"):
        cfquant.Scenario.from_yaml(tmp_path / "recipe.yaml")
