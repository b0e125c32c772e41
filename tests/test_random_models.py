"""Tuned densities of random models with exact answers."""

import jax
import numpy as np
import pytest
from random_models import case

import jaxcis as cis

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcis.AccuracyWarning")]


@pytest.mark.parametrize(
    "seeds",
    [range(0, 80, 8), pytest.param(range(200), marks=pytest.mark.study)],
    ids=["slice", "all"],
)
@pytest.mark.timeout(7200)
def test_nearly_all_are_ok_and_none_that_is_ok_is_wrong(seeds):
    ok = []
    for seed in seeds:
        model = case(seed)
        found = cis.density(*model[:5], key=jax.random.key(seed), rtol=1e-2, max_points=5_000_000)
        ok.append(bool(found.ok))
        assert not found.ok or abs(found.value - model.truth) < 5 * found.stderr, seed
        assert not found.ok or found.stderr <= 1e-2 * found.value
    assert np.mean(ok) >= 0.98
