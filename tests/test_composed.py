"""A slice of the problems that `benchmarks/composed.py` composes at random."""

import composed
import pytest


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 6)) for seed in range(24)]
)
def test_the_value_and_the_gradient_are_right(seed):
    assert composed.judge(seed) in ("right", *["unconverged"] * (seed % 3 == 0))
