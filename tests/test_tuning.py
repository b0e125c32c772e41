"""The tuner and its rules, on made-up runs. Nothing here compiles."""

import numpy as np
import pytest

from jaxcis._montecarlo import policy
from jaxcis._montecarlo.flags import Flag
from jaxcis._montecarlo.policy import Effort, Evidence, Limits, Run
from jaxcis._montecarlo.tuning import tune

LIMITS = {"max_points": 10**9, "points_per_leg": 7 / 3, "granule": 32}


def limits(**changes):
    return Limits(**LIMITS | changes)


def evidence(count=1, excess=0.5, cv2=0.01, pareto_k=0.1, negative_share=0.0, flags=0, points=0):
    fields = (excess, cv2, pareto_k, negative_share, flags, points)
    return Evidence(*(np.broadcast_to(np.asarray(each), count) for each in fields))


def run(legs=1, paths=2048, blur=1.0, count=1, **seen):
    effort = Effort(*(np.broadcast_to(each, count) for each in (legs, blur, paths, False)))
    return Run(effort, evidence(count, **seen))


def tuned(respond, count=1, doomed=False, **changes):
    """Tune against `respond(rows, effort)`; the result of a run is its number."""
    allowed, log = limits(**changes), []

    def runner(rows, effort, number):
        log.append((rows, effort))
        seen = {"points": 2 * effort.legs * effort.paths} | respond(rows, effort)
        return evidence(len(rows), **seen), np.full(len(rows), number)

    return tune(runner, Effort.even(count, 1, 1.0, allowed.fewest_paths), allowed, doomed), log


@pytest.mark.parametrize(
    ("seen", "sound"),
    [
        ({}, True),
        ({"cv2": 1.0}, False),
        ({"cv2": 1.0, "legs": 4}, True),
        ({"pareto_k": 0.4}, False),
        ({"pareto_k": 0.4, "legs": 4}, True),
        ({"flags": Flag.CANCELLATION}, False),
        ({"flags": Flag.BOUNDARY}, True),
        ({"excess": np.nan}, False),
    ],
)
def test_soundness(seen, sound):
    assert policy.is_sound(run(**seen)) == sound


def test_a_few_paths_are_believed_only_if_their_weights_are_nearly_constant():
    few = run(count=3, paths=[4, 4, 2048], cv2=[1e-4, 0.1, 0.1])
    assert policy.needs_pilot(few).tolist() == [False, True, False]


def test_sound_items_want_legs_only_when_their_paths_are_dear():
    items = run(count=4, legs=[1, 1, 4, 4], excess=[1, 1e4, 1e4, 1e4], cv2=[0.1, 0.1, 1, 2])
    assert policy.wants_more_legs(items, limits()).tolist() == [False, True, False, True]


def test_a_useless_single_leg_skips_a_step():
    items = run(count=3, legs=[1, 1, 4], cv2=[5, 1e3, 1e3])
    assert policy.more_legs(items).tolist() == [4, 16, 16]


def test_more_legs_are_kept_if_they_are_cheaper_or_might_yet_help():
    assert policy.keeps_more_legs(run(excess=10), run(legs=4, excess=2))
    assert not policy.keeps_more_legs(run(excess=10), run(legs=4, excess=3))
    assert policy.keeps_more_legs(run(legs=4, cv2=30), run(legs=16, cv2=30))
    assert not policy.keeps_more_legs(run(legs=64, cv2=30), run(legs=256, cv2=25))


def test_another_guide_is_tried_on_fine_legs_and_kept_if_sound_or_calmer():
    items = run(count=3, legs=[4, 16, 16], cv2=3, negative_share=[0, 0, 0.1])
    assert policy.wants_other_blur(items).tolist() == [False, True, False]
    assert policy.keeps_other_guide(run(legs=16, cv2=3), run(legs=16, cv2=2))
    assert not policy.keeps_other_guide(run(legs=16, cv2=3), run(legs=16, cv2=2, pareto_k=0.9))


@pytest.mark.parametrize("seed", range(10))
def test_the_pooled_allocation_meets_its_aim_and_no_other_is_cheaper(seed):
    rng = np.random.default_rng(seed)
    items = run(count=20, legs=4 ** rng.integers(3, size=20), excess=rng.exponential(size=20))
    paths = policy.paths_for_tolerance(items, limits(pooled=True))
    assert np.sum(items.variance / paths) == pytest.approx(1 / 1.6)
    other = paths * rng.uniform(0.5, 2, 20)
    other *= 1.6 * np.sum(items.variance / other)
    assert other @ items.effort.legs > paths @ items.effort.legs


def test_a_pilot_is_never_the_result_unless_that_is_allowed():
    assert tuned(lambda *_: {})[0].result == 2
    assert tuned(lambda *_: {}, keep_pilots=True)[0].result == 1


def test_legs_grow_until_the_weights_are_sound():
    found, _ = tuned(lambda _, effort: {"cv2": 100 / effort.legs, "excess": 1e5 / effort.paths})
    assert found.effort.legs == 16 and 1e5 < found.effort.paths < 2e5 and not found.missed


def test_a_long_run_is_sized_by_a_second_pilot_which_is_not_the_result():
    def respond(_, effort):
        gain = 10 if effort.paths[0] > 16_000 else 1
        return {"excess": 1e6 / gain / effort.paths}

    found, log = tuned(respond)
    assert found.result == len(log) == 3 and 1e5 < found.effort.paths < 2e5


@pytest.mark.parametrize(("later_cv2", "legs"), [(0.8, 1), (30.0, 4)])
def test_a_doubtful_single_leg_gets_a_large_pilot_before_more_legs(later_cv2, legs):
    def respond(_, effort):
        explored = (effort.legs == 1) & (effort.paths >= policy.LARGE_PILOT)
        return {"cv2": np.where(explored, later_cv2, 0.8), "excess": 1e3 / effort.paths}

    found, log = tuned(respond)
    assert log[1][1].paths == policy.LARGE_PILOT and found.effort.legs == legs


def test_free_paths_at_a_wall_take_few_legs_if_the_drift_is_linear():
    straight, low, high = np.zeros(1), np.array([0.3]), np.array([2.0])
    assert policy.suits_one_free_leg(straight, high, np.array([0.5]))
    assert policy.suits_one_free_leg(straight, low, np.array([2.0]))
    assert not policy.suits_one_free_leg(straight, high, np.array([2.0]))
    assert not policy.suits_one_free_leg(straight + 1, low, np.array([0.5]))
    assert [policy.most_free_legs(r, np.array([6.0])) for r in (low, high)] == [16, 1024]


def test_only_the_items_that_failed_are_run_again():
    def respond(rows, effort):
        return {"excess": np.where(rows == 1, 1e4, 1) / effort.paths}

    found, log = tuned(respond, count=3, keep_pilots=True)
    assert found.result.tolist() == [1, 2, 1] and log[1][0].tolist() == [1]


def test_the_tuner_searches_for_a_rare_event():
    found, _ = tuned(lambda _, effort: {"flags": Flag.RARE * (effort.paths < 100_000)})
    assert 100_000 <= found.effort.paths < 1_000_000


def test_the_tuner_does_not_redraw_until_a_heavy_tail_is_missed():
    draws = iter([0, Flag.HEAVY_TAIL, 0, 0])
    found, log = tuned(lambda *_: {"flags": next(draws)}, max_legs=1)
    assert found.result == len(log) == 2


def test_a_run_that_cannot_improve_is_not_repeated():
    found, log = tuned(lambda *_: {"excess": np.nan, "flags": Flag.NONFINITE}, max_legs=1)
    assert found.missed and not found.exhausted and len(log) == 2


@pytest.mark.parametrize("seed", range(40))
def test_the_tuner_keeps_within_max_points(seed):
    rng = np.random.default_rng(seed)
    count, rate = int(rng.choice([1, 7, 300])), rng.uniform(1.1, 4)
    limit = int(count * 10 ** rng.uniform(2.8, 6))

    def respond(rows, effort):
        made = effort.legs * np.maximum(np.ceil(effort.paths / 32) * 32, 64)
        points = (2 * made + rng.poisson((rate - 1) * made)).astype(int)
        cv2 = 10 ** rng.uniform(-2, 3) / effort.legs
        return {"excess": 1e7 / effort.paths, "cv2": cv2, "points": points}

    found, _ = tuned(respond, count, max_points=limit, points_per_leg=rate + 1, pooled=count > 7)
    assert min(limit, 2 * policy.BRIEF_POINTS) / 4 < found.spent.sum() <= limit
    assert found.missed and (found.exhausted or found.needed > 100 * limit)


@pytest.mark.parametrize("max_points", [np.inf, 10**20])
def test_legs_are_found_without_a_limit_of_work(max_points):
    def respond(_, effort):
        return {"flags": Flag.LOST_MASS * (effort.legs < 64), "cv2": 100 * (effort.legs < 64)}

    fixed_paths = {"fewest_paths": 512, "most_paths": 512, "keep_pilots": True}
    found, log = tuned(respond, max_points=max_points, **fixed_paths)
    assert found.effort.legs == 64 and {int(effort.paths[0]) for _, effort in log} == {512}


def test_an_unsound_pilot_cannot_ask_for_a_huge_run_at_once():
    assert policy.paths_wanted(run(excess=3e4, cv2=50), limits(), False) == 256 * 2048
    assert policy.paths_wanted(run(excess=3e4), limits(), False) > 3e4 * 2048


def test_a_tolerance_far_out_of_reach_is_given_up_soon_with_its_price():
    found, _ = tuned(lambda _, effort: {"excess": 1e11 / effort.paths})
    assert found.missed and found.exhausted and found.spent.sum() < 2 * policy.BRIEF_POINTS
    assert (
        tuned(lambda _, e: {"excess": 1e11 / e.paths}, max_points=found.needed)[0].missed is False
    )


def test_a_tolerance_that_only_the_pilot_put_out_of_reach_is_met():
    found, _ = tuned(
        lambda _, effort: {"excess": np.where(effort.paths > 2048, 1e7, 1e10) / effort.paths}
    )
    assert not found.missed


def test_little_is_spent_on_a_model_that_no_sampling_can_save():
    found, _ = tuned(lambda _, effort: {"excess": 1e8 / effort.paths}, doomed=True)
    assert found.missed and not found.exhausted and found.spent.sum() <= policy.BRIEF_POINTS


def test_a_route_that_is_overlooked_gets_a_mixture_however_calm_the_weights():
    def respond(_, effort):
        routes = Flag.ROUTES * ((effort.legs > 1) & ~effort.mixture)
        return {"cv2": np.where(effort.legs == 1, 5, 0.1 + effort.mixture), "flags": routes}

    assert tuned(respond, blurs=(1.0, 1.5))[0].effort.mixture


def test_the_first_legs_follow_the_pace():
    assert policy.first_legs(np.array([1.0, 2.0]), False, limits()).tolist() == [1, 1]
    assert policy.first_legs(np.array([1.0, 3.0, 10, 1e4]), False, limits()).tolist() == [
        4,
        4,
        16,
        64,
    ]
    assert policy.first_legs(np.array([9.0, *[1.0] * 500]), False, limits())[:2].tolist() == [16, 1]
