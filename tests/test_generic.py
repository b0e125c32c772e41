import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import assert_close
from scipy import linalg
from test_expectation import KEY

import jaxcis as cis
from jaxcis.paper import CIS, MarkovProcess, Resampling, reaction_network, sample


def logistic_rates(t, x, p):
    return [p[0] * x[0], p[1] * x[0] ** 2]


def epidemic_rates(t, x, p):
    return [p[0] * x[0] * x[1], p[1] * x[1]]


LOGISTIC = reaction_network([[1], [-1]], logistic_rates)
PARAMS = np.array([0.8, 0.15])


def exact_law(changes, rates, p, x0, t, size):
    """The chance of every state with counts below `size`, by the matrix exponential."""
    states = list(itertools.product(range(size), repeat=len(x0)))
    generator = np.zeros((len(states), len(states)))
    for i, x in enumerate(states):
        for change, rate in zip(changes, rates(0, x, p), strict=True):
            if (y := tuple(np.add(x, change))) in states:
                generator[i, states.index(y)] += rate
                generator[i, i] -= rate
    return linalg.expm(generator * t)[states.index(x0)].reshape((size,) * len(x0))


def logistic_law(p, t):
    return exact_law([[1], [-1]], logistic_rates, p, (3,), t, 40)


def counts(x):
    return x[0] == jnp.arange(8)


@pytest.mark.parametrize("islands", [None, Resampling(4, threshold=0.9)])
@pytest.mark.slow
def test_logistic_growth_against_the_matrix_exponential(islands):
    options = {"key": KEY, "num_paths": 1 << 16, "method": CIS(4, resampling=islands)}
    found = cis.expectation(LOGISTIC, PARAMS, counts, 3, [0.2, 0.5], **options)
    assert_close(found, [logistic_law(PARAMS, t)[:8] for t in (0.2, 0.5)], 0.005)


@pytest.mark.slow
@pytest.mark.study
def test_an_epidemic_whose_reactions_switch_off():
    changes, p = [[-1, 1], [0, -1]], np.array([0.3, 0.8])
    found = sample(
        reaction_network(changes, epidemic_rates), p, [3, 1], 0.5, key=KEY, num_paths=1 << 19,
        method=CIS(4),
    )  # fmt: skip
    assert (found.x >= 0).all()
    terms = np.asarray(found.weight[:, None] * (found.x[:, 1:] == np.arange(5)))
    stderr = terms.std(0) / len(terms) ** 0.5
    assert stderr.max() < 0.003
    truth = exact_law(changes, epidemic_rates, p, (3, 1), 0.5, 5).sum(0)
    np.testing.assert_array_less(np.abs(terms.mean(0) - truth), 4.5 * stderr)


@pytest.mark.slow
def test_a_reaction_that_starts_at_rate_zero_and_reads_absolute_time():
    arrivals = reaction_network([[1]], lambda t, x, p: [p * (t - 7)])
    found = cis.expectation(arrivals, 2.0, jnp.sum, 0, 8.0, t0=7.0, key=KEY, num_paths=1 << 18)
    assert_close(found, 1.0, 0.02)


@pytest.mark.slow
@pytest.mark.study
def test_gradients_in_the_rates():
    def run(p, key):
        options = {"key": key, "num_paths": 16384, "method": CIS(4)}
        return cis.expectation(LOGISTIC, p, jnp.sum, 3, 0.5, **options).value

    found = jax.lax.map(lambda key: jax.grad(run)(PARAMS, key), jax.random.split(KEY, 32))
    changes = [
        logistic_law(PARAMS + h, 0.5) - logistic_law(PARAMS - h, 0.5) for h in 1e-5 * np.eye(2)
    ]
    truth, stderr = changes @ np.arange(40) / 2e-5, found.std(0, ddof=1) / 32**0.5
    np.testing.assert_array_less(stderr, 0.05 * np.abs(truth))
    np.testing.assert_array_less(np.abs(found.mean(0) - truth), 4.5 * stderr)


def test_a_process_of_the_users_own():
    """A switch between -1 and 1, proposed by one that flips at the same rate both ways."""

    def stays(gap, theta):
        return (1 + jnp.exp(-2 * theta * gap)) / 2

    def propose(key, x, gap, theta):
        return jnp.where(jax.random.uniform(key) < stays(gap, theta), x, -x)

    def residual(t, x, y, gap, theta, p):
        here = jnp.where(y[0] == x[0], stays(gap, theta), 1 - stays(gap, theta))
        return (1 - p * y[0] - theta) * (1 - here) / here - (1 + p * y[0] - theta)

    switch = MarkovProcess(lambda t, x, horizon, p: 1 + p * x[0], propose, residual)
    found = cis.expectation(switch, 0.5, jnp.sum, 1.0, 0.7, key=KEY, num_paths=1 << 16)
    assert_close(found, -0.5 + 1.5 * np.exp(-1.4), 0.01)


def test_gradients_that_would_be_biased_are_refused():
    def run(x0, t):
        return cis.expectation(LOGISTIC, PARAMS, jnp.sum, x0, t, key=KEY).value

    for argument in (0, 1):
        with pytest.raises(ValueError, match="params only"):
            jax.grad(run, argument)(3.0, 0.5)

    def through_the_proposal(rate):
        def propose(key, x, gap, theta):
            return x + jax.random.poisson(key, rate * gap)

        process = MarkovProcess(lambda *_: 0.0, propose, lambda *_: 0.0)
        return cis.expectation(process, {}, jnp.sum, 0, 1.0, key=KEY).value

    with pytest.raises(ValueError, match="only through adapt"):
        jax.grad(through_the_proposal)(1.0)


@pytest.mark.slow
def test_negative_rates_are_not_hidden():
    with pytest.raises(ValueError, match="not finite"):
        cis.expectation(LOGISTIC, -PARAMS, counts, 3, 0.5, key=KEY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": -1}, "outside the state space"),
        ({"x0": 2.5}, "outside the state space"),
        ({"x0": [1, 2]}, "column"),
        ({"method": CIS(nodes=3)}, "its own proposal"),
        ({"method": CIS(resampling=Resampling(2, marginal=True))}, "its own proposal"),
        ({"method": cis.Midpoint()}, "method must be"),
        ({"params": {}}, "failed on these params"),
        ({"sde": reaction_network([[1]], logistic_rates)}, "rates must return"),
    ],
)
def test_bad_input(change, message):
    arguments = {"sde": LOGISTIC, "params": PARAMS, "x0": 3} | change
    with pytest.raises(ValueError, match=message):
        cis.expectation(**arguments, f=jnp.sum, t=1.0, key=KEY)


@pytest.mark.parametrize("changes", [[1, -1], [[0.5]], [], [[1], [1, 2]], "ab", [[np.nan]]])
def test_bad_changes(changes):
    with pytest.raises(ValueError, match="whole numbers"):
        reaction_network(changes, logistic_rates)
