"""The search for a maximum does not end on a ridge, from wherever it starts."""

import dataclasses

import jax
import numpy as np
import pytest
from reference_models import CIR, cir_series
from treasury import DATA

import jaxcis as cis
from jaxcis._fitting.newton import Evaluation
from jaxcis._fitting.ridges import higher_ground
from jaxcis._model.parameters import ParameterSpace

KEY = jax.random.key(0)
VOLATILE = cir_series(
    {"kappa": 15, "theta": 15, "sigma": 5.5}, 15.0, np.full(1250, 1 / 252), seed=0
)


class Regression:
    """Moves that are N(κ (θ - x), 1), drawn with κ = 0.5 and θ = 2."""

    x, noise = np.random.default_rng(0).normal(size=(2, 400))

    def evaluate(self, v):
        errors = 0.5 * (2 - self.x) + self.noise - v[0] * (v[1] - self.x)
        scores = np.stack([errors * (v[1] - self.x), errors * v[0]], 1)
        return Evaluation.of(v, -(errors**2) / 2, scores)


@pytest.mark.parametrize(
    ("start", "constraints"), [((1e-22, 1e22), "positive"), ((-1e-9, -1e9), None)]
)
def test_a_walk_returns_from_far_along_a_ridge_and_through_its_pole(start, constraints):
    surface, space = Regression(), ParameterSpace.of(np.array(start), constraints)
    with np.errstate(all="ignore"):
        found = higher_ground(surface, space, lost := surface.evaluate(space.start))
    assert found.value > lost.value + 10 and 0.1 < found.x[0] < 1.5


def starts(sde, values, count):
    names, rng = (
        sde.guess(values[:-1, None], values[1:, None], np.ones(len(values) - 1)),
        np.random.default_rng(0),
    )
    for _ in range(count):
        start = {name: 10 ** rng.uniform(-2, 2) for name in names}
        yield start | ({"gamma": rng.uniform(0.1, 1.5)} if "gamma" in names else {})


def assert_one_maximum(sde, dt, values, count):
    best = cis.fit(sde, dt, values, key=KEY)
    # Without the model's own guess, each search has only its start to go by.
    blind = dataclasses.replace(sde, guess=None)
    for start in starts(sde, values, count):
        fit = cis.fit(blind, dt, values, init=start, key=KEY)
        shifts = [abs(fit.params[name] - best.params[name]) / best.stderr[name] for name in start]
        assert fit.converged and max(shifts) < 0.15, start


def test_cir_fits_of_a_volatile_series_agree_from_distant_starts():
    positive = dataclasses.replace(cis.models.cir, constraints=CIR.constraints)
    assert_one_maximum(positive, 1 / 252, VOLATILE, 6)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("model", ["cir", "ckls", "logistic"])
def test_forty_starts_reach_one_maximum(model):
    for dt, values in ((1 / 12, np.ravel(DATA.values)), (1 / 252, VOLATILE)):
        assert_one_maximum(getattr(cis.models, model), dt, values, 40)
