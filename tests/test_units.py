"""No result depends on the units or the origin of the state or of time.

One model is restated in other frames, x → scale × x + level and t → pace × t + epoch. At one key
every estimator must then give what it gives in the plain frame in float64, once carried back.
"""

import contextlib
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import OU, assert_close, float32_only
from scipy import stats

import jaxcis as cis

KEY = jax.random.key(0)
slow = pytest.mark.slow


class Frame(NamedTuple):
    scale: float = 1.0
    level: float = 0.0
    pace: float = 1.0
    epoch: float = 0.0

    def state(self, x):
        """The second coordinate is positive, so it has a unit but no other origin."""
        return self.scale * np.asarray(x) + [self.level, 0]

    def time(self, t):
        return self.pace * np.asarray(t) + self.epoch


def plain_state(x, p):
    return (x - jnp.array([p.level, 0])) / p.scale


def drift(t, x, p):
    (u, v), season = plain_state(x, p), jnp.sin((t - p.epoch) / p.pace)
    return jnp.stack([0.5 * season - 0.6 * u, 0.8 * (2 - v)]) * (p.scale / p.pace)


def diffusion(t, x, p):
    u, v = plain_state(x, p)
    return jnp.stack([0.5 + 0.1 * jnp.tanh(u), 0.3 * jnp.sqrt(v)]) * (p.scale / jnp.sqrt(p.pace))


MODEL = cis.SDE(drift, diffusion, support=["real", "positive"])
X0, Y = [0.3, 1.7], [0.45, 1.9]
TIMES = 0.2 + np.arange(30) / 8
SERIES = np.random.default_rng(0).normal(size=(30, 2)).cumsum(0) * [0.17, 0.12] + X0
UNITS = [
    Frame(1e-12),
    Frame(1e12, pace=1e-12),
    Frame(3e-7, pace=3e16),
    Frame(4e5, 2e6, 86400, 3e5),
]
ORIGINS = [Frame(level=5.4e6 + 0.3), Frame(epoch=1.7e9 + 0.3), Frame(1e-6, 0.05, 1e-3, 2020.7)]


def state(x):
    return x


def _density(estimator, **options):
    def run(p, frame):
        call = (frame.state(X0), frame.state(Y), frame.time(0.7))
        found = estimator(MODEL, p, *call, t0=frame.time(0.2), key=KEY, **options)
        return found, 0.0, frame.scale**-2

    return run


def _mean(estimator, **options):
    def run(p, frame):
        call = (state, frame.state(X0), frame.time(0.7))
        found = estimator(MODEL, p, *call, t0=frame.time(0.2), key=KEY, **options)
        return found, frame.state([0, 0]), frame.scale

    return run


def _likelihood(**options):
    def run(p, frame):
        data = (frame.time(TIMES), frame.state(SERIES))
        found = cis.log_likelihood(MODEL, p, *data, key=KEY, **options)
        return found, -2 * 29 * np.log(frame.scale), 1.0

    return run


# Each gives an estimate, and the offset and factor by which the frame should change it.
ESTIMATORS = {
    "density": _density(cis.density),
    "likelihood": _likelihood(),
    "square root": _likelihood(method=cis.Midpoint(kernel=[cis.results.Boundary(1, -1)])),
    "expectation": _mean(cis.expectation, method=cis.Midpoint(legs=1)),
    "legs": _density(cis.density, method=cis.Midpoint(legs=2)),
    "gcis": _density(cis.density, method=cis.GCIS()),
    "forward": _mean(cis.expectation, method=cis.paper.CIS()),
    "unguided": _density(cis.paper.unguided_density),
    "wagner": _density(cis.baselines.density, method=cis.baselines.Wagner()),
    "euler": _mean(cis.baselines.expectation, method=cis.baselines.Euler(4)),
}
# The two studies share all their conversions with the plain density.
MARKS = {"legs": [slow, pytest.mark.study], "gcis": [slow, pytest.mark.study]}
NAMES = [pytest.param(name, marks=MARKS.get(name, [slow])) for name in ESTIMATORS]
pytestmark = [
    pytest.mark.filterwarnings("ignore:In two or more dimensions"),
    pytest.mark.usefixtures("midpoint_kernel"),
]


def carried_back(found, offset, factor):
    value, stderr = (np.asarray(each, float) for each in (found.value, found.stderr))
    return (value - offset) / factor, stderr / factor


def assert_same(name, plain, run, frame):
    """The same paths, so the two differ by far less than their error, and so do their errors."""
    (truth, error), (value, stderr) = plain, carried_back(*run)
    assert run[0].ok, (frame, run[0].warnings)
    assert np.all(np.abs(value - truth) <= stderr), frame
    # The paper's forward estimator is the plain mean of w f, whose noise grows with the level of f.
    if not (name == "forward" and frame.level):
        assert np.all(np.abs(value - truth) <= 0.2 * error + 2e-5), frame
        assert np.all(
            np.abs(stderr - error) <= 0.3 * error + 1e-3 * (name in ("likelihood", "square root"))
        ), frame


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_every_frame_gives_the_same_result_or_under_tracing_a_flag(name):
    def concrete(frame):
        return ESTIMATORS[name](frame, frame)

    def traced(frame):
        # `jvp` traces the call, as `jit` would, without compiling it anew for each frame.
        return jax.jvp(lambda _: (0.0, concrete(frame)), (0.0,), (0.0,), True)[2]

    plain = carried_back(*concrete(Frame()))
    for precision in (contextlib.nullcontext, float32_only):
        with precision():
            for frame in [Frame(), *UNITS, *ORIGINS]:
                assert_same(name, plain, concrete(frame), frame)
    with float32_only(), warnings.catch_warnings(action="ignore"):
        for frame in UNITS:
            assert (run := traced(frame))[0].value.dtype == np.float32
            assert_same(name, plain, run, frame)
        for frame in ORIGINS:
            found = traced(frame)[0]
            assert not found.ok and "jax_enable_x64" in " ".join(found.warnings), frame


def ou_series(level, count=500):
    """With rate 1 and noise 3 at steps of 0.1, and its exact log-likelihood."""
    keep, rng, x = np.exp(-0.1), np.random.default_rng(1), [0.0]
    sd = 3 * np.sqrt((1 - keep**2) / 2)
    for _ in range(count - 1):
        x.append(keep * x[-1] + sd * rng.normal())
    x = np.array(x)
    return x + level, stats.norm.logpdf(x[1:], keep * x[:-1], sd).sum()


def at(level):
    return {"kappa": 1.0, "theta": level, "sigma": 3.0}


@pytest.mark.slow
def test_a_track_in_map_coordinates():
    values, truth = ou_series(5.4e6)
    with float32_only():
        found = cis.log_likelihood(OU, at(5.4e6), 0.1, values, key=KEY)
    assert_close(found, truth, 0.01)
    assert found.ok and found.value.dtype == np.float32


@slow
def test_rounding_is_in_the_error_of_a_traced_call_and_its_remedies_work():
    def run(params, values):
        return cis.log_likelihood(OU, params, 0.1, values, key=KEY)

    truth, errors = ou_series(0)[1], {}
    with float32_only():
        for level in (0, 1e3, 1e4, 1e5, 5.4e6):
            found = jax.jit(run)(at(level + 0.3), ou_series(level + 0.3)[0])
            assert abs(found.value - truth) < 3 * found.stderr
            assert found.ok == (level <= 1e4)
            errors[level] = found.stderr
    assert "origins near the data" in found.warnings[0] and "x64" in found.warnings[0]
    assert errors[0] < 0.01 and errors[1e3] < 0.01 and errors[5.4e6] > 1
    wide = jax.jit(run)(at(5.4e6), ou_series(5.4e6)[0])
    assert_close(wide, truth, 0.01)
    assert wide.ok


@slow
def test_data_are_differenced_before_they_are_rounded():
    """So a model that does not look at the level is right even when traced."""
    values, walk = ou_series(5.4e6)[0], cis.SDE(lambda t, x, p: 0.2, lambda t, x, p: p)
    nanoseconds = 1_700_000_000_000_000_001 + np.array([0, 300])
    with float32_only():
        found = jax.jit(lambda p: cis.log_likelihood(walk, p, 0.1, values, key=KEY))(3.0)
    assert_close(found, stats.norm.logpdf(np.diff(values), 0.02, 3 * 0.1**0.5).sum(), 0.01)
    assert found.ok
    late = cis.density(walk, 1.0, 0.0, 50.0, nanoseconds[1], t0=nanoseconds[0], key=KEY)
    assert_close(late, stats.norm.pdf(50, 60, 300**0.5), 1e-12)


@slow
def test_an_origin_or_an_underflow_inside_the_model_is_noticed():
    def hill(t, x, p):
        return 2 * p["K"] * p["K"] ** 4 / (p["K"] ** 4 + x**4) - x

    saturating = cis.SDE(hill, lambda t, x, p: 0.2 * x, support="positive")
    seasonal = cis.SDE(lambda t, x, p: jnp.sin(t + p["K"]), lambda t, x, p: 0.2)
    phase = 3e7
    mean = 1 + np.cos(phase) - np.cos(phase + 0.25)
    for sde, size, scale, truth in [
        (saturating, 1e5, 1e5, 4.0296),
        (seasonal, phase, 1, stats.norm.pdf(1.05, mean, 0.1)),
    ]:
        with float32_only():
            found = cis.density(sde, {"K": size}, scale, 1.05 * scale, 0.25, key=KEY)
        assert found.ok and found.stderr * scale < 2e-3 * truth
        assert abs(found.value * scale - truth) < 4.5 * found.stderr * scale + 1e-4


@slow
@pytest.mark.study
def test_results_beyond_the_range_of_float32():
    with float32_only():
        tail = cis.density(OU, at(0), 0.0, 15.0, 0.1, key=KEY)
        traced = jax.jit(lambda y: cis.density(OU, at(0), 0.0, y, 0.1, key=KEY))(15.0)
        far = cis.expectation(OU, at(5.4e6), state, 5.4e6 + 0.3, 0.1, key=KEY)
        tiny = cis.expectation(OU, at(0), lambda x: 1e-25 * (x * 1e-20), 1.0, 0.1, key=KEY)
    truth = stats.norm.pdf(15, 0, 3 * np.sqrt(-np.expm1(-0.2) / 2))
    assert_close(tail, truth, 1e-2 * truth)
    assert not traced.ok and "out of range" in traced.warnings[0]
    assert_close(far, 5.4e6 + 0.3 * np.exp(-0.1), 5e-3)
    assert_close(tiny, 1e-45 * np.exp(-0.1), 5e-48)
    assert tail.ok and far.ok and tiny.ok and isinstance(far.value, np.ndarray)


@slow
def test_a_tolerance_finer_than_float32_is_met_and_one_finer_than_float64_is_flagged():
    sd = 3 * np.sqrt(-np.expm1(-0.02) / 2)
    with float32_only():
        found = cis.density(OU, at(0), 0.0, 0.2, 0.01, key=KEY, rtol=5e-7)
    assert_close(found, stats.norm.pdf(0.2, 0, sd), 5e-7 * found.value)
    assert found.ok
    with pytest.warns(cis.AccuracyWarning, match="origins near the data"):
        coarse = cis.density(OU, at(2.0**40), 2.0**40, 2.0**40 + 0.25, 0.01, key=KEY, rtol=1e-6)
    assert_close(coarse, stats.norm.pdf(0.25, 0, sd), 1e-4)


@slow
def test_gradients_in_float32_in_every_unit():
    def slope(frame):
        def value(stretch):
            return ESTIMATORS["likelihood"](frame._replace(pace=stretch * frame.pace), frame)[
                0
            ].value

        return jax.grad(value)(1.0)

    truth = slope(Frame())
    with float32_only():
        for frame in UNITS:
            np.testing.assert_allclose(slope(frame), truth, rtol=1e-3)


@slow
def test_a_users_coordinates_proposal_and_integral_keep_their_own_units():
    p, x0, t = {"kappa": 2e-6, "theta": 3e5, "sigma": 0.2}, 2e5, 4e5
    root = (lambda x, p: jnp.sqrt(x), lambda z, p: z**2)

    def proposal(t, x, gap, normal, p):
        sd = p["sigma"] * jnp.sqrt(gap / x)
        y = x * jnp.exp(sd * normal)
        return y, jnp.sum(jax.scipy.stats.norm.logpdf(normal) - jnp.log(sd * y))

    def cir(**options):
        return cis.SDE(OU.drift, lambda t, x, p: p["sigma"] * x**0.5, support="positive", **options)

    for sde, integral, more in [
        (cir(), lambda m, c: jnp.exp(m + c[0] / 2), {"proposal": proposal}),
        (cir(coordinates=root), lambda m, c: m**2 + c[0], {}),
    ]:
        method = cis.paper.CIS(2.0, integral=integral, **more)
        options = {"key": KEY, "method": method, "num_paths": 65536}
        found = cis.expectation(sde, p, state, np.float32(x0), t, **options)
        assert found.value.dtype == np.float32
        assert_close(found, 3e5 - 1e5 * np.exp(-0.8), 4e3)


@slow
def test_simulations_and_samples_in_every_frame():
    def series(frame):
        return cis.simulate(MODEL, frame, frame.state(X0), frame.time(TIMES), key=KEY)

    def draws(frame):
        start, end = frame.time([0.2, 0.7])
        return cis.paper.sample(MODEL, frame, frame.state(X0), end, t0=start, key=KEY).x

    def plain(run, frame):
        return (np.asarray(run(frame), float) - frame.state([0, 0])) / frame.scale

    truth = plain(series, Frame()), plain(draws, Frame())
    with float32_only():
        # The normal draws of a simulation differ between the two precisions.
        narrow = plain(series, Frame())
        np.testing.assert_allclose(plain(series, UNITS[3]), narrow, atol=1e-3)
        for frame in [*UNITS[:2], *ORIGINS]:
            np.testing.assert_allclose(plain(series, frame), truth[0], atol=1e-3)
        for frame in [*UNITS, *ORIGINS]:
            np.testing.assert_allclose(plain(draws, frame), truth[1], atol=5e-3)
        for frame in (ORIGINS[0], ORIGINS[1]):
            assert np.isnan(jax.jit(series, static_argnums=0)(frame)).all()


@slow
def test_a_jump_process_far_from_the_origin():
    def rate(t, x, p):
        return jnp.stack([3 + 2 * jnp.sin(t - p)])

    births, truth = cis.paper.reaction_network([[1]], rate), 3 + 2 * (1 - np.cos(1))
    with float32_only():
        for level, epoch in [(2.0**30, 0.0), (0.0, 1.7e9)]:
            found = cis.paper.sample(births, epoch, level, epoch + 1, t0=epoch, key=KEY)
            terms = np.asarray(found.weight) * (np.asarray(found.x[:, 0], float) - level)
            assert found.ok and stats.sem(terms) < 0.15
            assert abs(terms.mean() - truth) < 4.5 * stats.sem(terms)


@slow
def test_a_fit_and_a_posterior_in_other_frames():
    values = ou_series(0)[0]
    plain = cis.fit(cis.models.ou, 0.1, values, key=KEY)
    for scale, level, pace in [(1, 5.4e6, 1), (1e-12, 1e-5, 3e16), (1e12, -1e15, 1e-12)]:
        with float32_only():
            fit = cis.fit(cis.models.ou, 0.1 * pace, scale * values + level, key=KEY)
        assert fit.converged, fit.warnings
        units = {"kappa": 1 / pace, "theta": scale, "sigma": scale / pace**0.5}
        for name, unit in units.items():
            found = (fit.params[name] - level * (name == "theta")) / unit
            assert abs(found - plain.params[name]) < 0.02 * plain.stderr[name]
            assert fit.stderr[name] / unit == pytest.approx(plain.stderr[name], rel=0.01)
    with float32_only():
        small = {"kappa": 1.0, "theta": 0.0, "sigma": 3e-12}
        posterior = cis.bayes.Posterior(OU, 0.1, 1e-12 * values, key=KEY, init=small)
        value = posterior.log_likelihood(small) + 499 * np.log(1e-12)
        assert value == pytest.approx(ou_series(0)[1], abs=0.05)
        with pytest.warns(cis.AccuracyWarning, match="jax_enable_x64"):
            cis.bayes.Posterior(OU, 0.1, values + 5.4e6, key=KEY, init=at(5.4e6))
