"""The keywords that state a problem are gathered in one place, and can still be discovered."""

import inspect
import pydoc

import pytest

from cfquant import BCD, Unrolled, steps
from cfquant.problem.keywords import Keywords
from cfquant.problem.options import KEYWORDS
from cfquant.problem.rows import ROW_KEYWORDS
from cfquant.problem.utility import UTILITIES
from tests.support import UNIT, rayleigh

every_caller = pytest.mark.parametrize(
    "call", [BCD(1).forward, Unrolled(1).forward, steps.start], ids=["BCD", "Unrolled", "start"]
)


def test_they_are_those_that_the_solver_reads():
    assert set(Keywords.__annotations__) == {*KEYWORDS, *ROW_KEYWORDS, *UTILITIES}


@every_caller
def test_help_and_the_signature_list_each_with_its_default(call):
    parameters = inspect.signature(call).parameters
    assert set(parameters) > set(Keywords.__annotations__)
    assert all(one.kind is not one.VAR_KEYWORD for one in parameters.values())
    defaults = [parameters[name].default for name in ("power", "streams", "known_gain")]
    assert defaults == [None, 1, True]
    assert "user_antennas: int = 1" in pydoc.render_doc(call)


@every_caller
def test_a_misspelt_one_is_refused_by_name(call):
    with pytest.raises(TypeError, match="unexpected keyword argument 'antena_power'"):
        call(rayleigh(2, 2, 2), 16, antena_power=0.3, **UNIT)


@pytest.mark.parametrize(("name", "most"), [("iterations", 100_000), ("passes", 10_000)])
def test_counts_have_a_stated_limit(name, most):
    assert getattr(BCD(**{name: most}), name) == most
    for count in (most + 1, 10**9):
        with pytest.raises(ValueError, match=f"{name} must be at most {most:,}"):
            BCD(**{name: count})
