"""Each diagnostic fires on weights made to have its fault, and only then."""

import numpy as np
import pytest

from jaxcis._checks.inspection import ModelChecks
from jaxcis._estimators.bridges import Densities
from jaxcis._estimators.log_sums import sum_of_logs
from jaxcis._montecarlo import averages
from jaxcis._montecarlo.advice import ADVICE
from jaxcis._montecarlo.flags import Flag
from jaxcis._montecarlo.tally import Tally, summarise

NOISE = np.random.default_rng(0).normal(size=(256, 64))
PARETO = np.random.default_rng(1).pareto(1.0, NOISE.shape) + 1


def tally(weights):
    size, zero = np.abs(weights), np.zeros(weights.shape[:-1], int)
    sums = (weights.sum(-1), size.sum(-1), (size**2).sum(-1), size.max(-1))
    return Tally(*sums, (~np.isfinite(size)).sum(-1), zero, zero + weights.shape[-1])


def flags(found):
    return Flag(int(found.diagnostics.flags))


def test_tame_weights_raise_nothing_and_have_their_standard_error():
    summary = summarise(tally(1 + 0.3 * NOISE), 64)
    assert not flags(summary)
    assert summary.variance == pytest.approx(0.09 / NOISE.size, rel=4.5 * (2 / 255) ** 0.5)
    assert summary.cv2 == pytest.approx(0.09, rel=0.05)


@pytest.mark.parametrize(
    ("weights", "flag"),
    [
        (PARETO, Flag.HEAVY_TAIL),
        (1 + 3 * NOISE, Flag.CANCELLATION),
        (np.exp(NOISE[:4, :4]), Flag.FEW_PATHS),
        (np.where(NOISE > 3.5, np.nan, 1), Flag.NONFINITE),
    ],
)
def test_faulty_weights_are_named(weights, flag):
    assert flag in flags(summarise(tally(weights), weights.shape[1]))


@pytest.mark.parametrize("k", [0.3, 0.6, 1.0])
def test_the_tail_index_is_recovered(k):
    assert summarise(tally(PARETO**k), 64).diagnostics.pareto_k == pytest.approx(k, rel=0.4)


@pytest.mark.parametrize(
    ("mean", "threshold", "flag"), [(1, 0, Flag(0)), (0.9, 0, Flag.LOST_MASS), (1, 3.7, Flag.RARE)]
)
def test_an_expectation_notices_lost_mass_and_rare_events(mean, threshold, flag):
    weights = (mean + 0.1 * NOISE[::-1])[:, None]
    sums = averages.weighted(weights, 1.0 * (NOISE[:, None] > threshold), -1)
    assert flags(averages.average(sums, tally(weights), None, 64, np.zeros(1), True)[1]) == flag


def test_the_logarithm_is_corrected_or_flagged():
    def total(weights):
        count = len(weights)
        nothing = ModelChecks(np.zeros(count, np.int32), np.zeros(count), np.zeros(count))
        return sum_of_logs(Densities.of(np.zeros(count), tally(weights), 1), nothing)

    # Uncorrected, the sum would be low by 56, or five standard errors.
    many = total(1 + 0.15 * np.random.default_rng(2).normal(size=(40_000, 8, 1)))
    assert abs(many.value) < 3 * many.stderr < 36
    assert Flag.LOG_BIAS in flags(total(np.exp(2 * NOISE[:20, :8, None])))


def test_flags_keep_their_stored_values_and_all_have_advice():
    assert (Flag.NONFINITE, Flag.BOUNDARY, Flag.WORK_LIMIT, Flag.RARE) == (16, 128, 16384, 32768)
    assert set(ADVICE) == set(Flag)
