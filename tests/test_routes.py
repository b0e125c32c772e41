"""Bridges that have several routes, and legs whose length follows the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forward_equation import density_2d
from reference_models import assert_close

import jaxcis as cis
from jaxcis._methods import choice
from jaxcis._sampling.transitions import Transition

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def downhill(u, v, xp=jnp):
    slope = 8 * xp.exp(-2 * (u * u + v * v))
    return slope * u, slope * v


def test_a_second_route_round_a_hill_is_flagged_and_then_followed():
    sde = cis.SDE(lambda t, x, p: jnp.stack(downhill(*x)), lambda t, x, p: 0.5)
    move = ((-1.5, 0.0), (1.5, 0.1), 2.0)
    truth = density_2d(lambda u, v: downhill(u, v, np), (0.25, 0.25), [(-4, 4)] * 2, *move)
    with pytest.warns(cis.AccuracyWarning, match="several routes.*mixture=True"):
        cis.density(sde, {}, *move, key=KEY, method=cis.Midpoint(8))
    found = cis.density(sde, {}, *move, key=KEY, rtol=2e-2)
    assert found.ok and found.method.mixture
    assert_close(found, truth, 2e-2 * found.value)


def test_the_legs_of_a_bridge_are_short_where_the_drift_is_steep():
    sde, x, y = (
        cis.SDE(lambda t, x, p: -(x**3), lambda t, x, p: 0.5),
        np.full((1, 1), 5.0),
        np.zeros((1, 1)),
    )
    method = choice.for_density(sde, cis.Midpoint(16)).suited({}, 0.0, x, False)
    times = method.reference({}, Transition(np.zeros(1), np.full(1, 2.0), x, y, y - x)).times[0]
    lengths = np.diff(times)
    assert times[0] == 0 and times[-1] == 1 and 0 < 10 * lengths[0] < lengths[-1] <= 2 / 16
