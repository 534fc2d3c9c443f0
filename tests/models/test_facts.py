"""A few of the hunt's random models, against facts that need no reference. benchmarks/hunt.py has all the kinds."""

import pytest

from benchmarks.hunt import LIMIT, Trial, errors
from tests.support import two_ranks


@pytest.mark.parametrize(
    "trial",
    [
        Trial("two fluids", "column", "grid", seed=101),
        Trial("one fluid", "axisymmetric", "grid", seed=102),
        Trial("creep", "3D", "skewed", seed=103),
    ],
    ids=lambda trial: trial.physics,
)
def test_no_fact_is_broken(trial):
    assert max(errors(trial).values()) < LIMIT


@two_ranks
def test_no_fact_is_broken_on_two_ranks():
    assert max(errors(Trial("power law", "plane", "skewed", seed=105)).values()) < LIMIT
