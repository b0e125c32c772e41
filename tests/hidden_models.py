"""Models with hidden states, and their exact answers by the Kalman filter or on a grid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxcis as cis
from jaxcis._model.laws import Normal


class Kalman(NamedTuple):
    log_likelihood: float
    predicted: tuple
    filtered: tuple
    smoothed: tuple
    """Each is a pair of means and covariances."""
    scores: np.ndarray
    """The standardised one-step errors of each cell on its own."""


def linear_move(slope, cov, gap):
    """The gain and the covariance of dZ = slope Z dt + noise, by Van Loan's method."""
    dim = len(slope)
    both = linalg.expm(gap * np.block([[-slope, cov], [0 * cov, slope.T]]))
    return both[dim:, dim:].T, both[dim:, dim:].T @ both[:dim, dim:]


def kalman(slope, cov, start, loading, noise, times, values):
    """Z starts from the mean and covariance `start`, and y is loading Z plus noise of these sds."""
    (mean, variance), total, steps, scores = start, 0.0, [], []
    for gap, y in zip(np.diff(times, prepend=times[0]), values, strict=True):
        gain, added = linear_move(slope, cov, gap)
        before = mean, variance = gain @ mean, gain @ variance @ gain.T + added
        scores.append(
            (y - loading @ mean) / np.sqrt(np.diag(loading @ variance @ loading.T) + noise**2)
        )
        if (seen := ~np.isnan(y)).any():
            rows = loading[seen]
            spread = rows @ variance @ rows.T + np.diag(noise[seen] ** 2)
            total += stats.multivariate_normal(rows @ mean, spread).logpdf(y[seen])
            weight = np.linalg.solve(spread, rows @ variance).T
            mean, variance = (
                mean + weight @ (y[seen] - rows @ mean),
                variance - weight @ rows @ variance,
            )
        steps.append((gain, before, (mean, variance)))
    smoothed = [steps[-1][2]]
    for (_, _, (mean, variance)), (gain, ahead, _) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        back, later = np.linalg.solve(ahead[1], gain @ variance).T, smoothed[-1]
        smoothed.append(
            (mean + back @ (later[0] - ahead[0]), variance + back @ (later[1] - ahead[1]) @ back.T)
        )
    laws = ([each[1] for each in steps], [each[2] for each in steps], smoothed[::-1])
    return Kalman(
        total, *(tuple(map(np.array, zip(*law, strict=True))) for law in laws), np.array(scores)
    )


def bend(z, xp=jnp):
    """A change of coordinates that stretches each one and shears it along the one before."""
    earlier = xp.concatenate([0 * z[..., :1], z[..., :-1]], -1)
    return xp.sinh(z) + 0.3 * xp.sin(earlier)


def straighten(x):
    z = [jnp.arcsinh(x[0])]
    for each in x[1:]:
        z.append(jnp.arcsinh(each - 0.3 * jnp.sin(z[-1])))
    return jnp.stack(z)


def _bent_drift(t, x, p):
    z = straighten(x)
    second = jnp.sinh(z) * p["sigma"] ** 2
    second -= 0.3 * jnp.append(0, (jnp.sin(z) * p["sigma"] ** 2)[:-1])
    return jax.jvp(bend, (z,), (p["slope"] @ z,))[1] + second / 2


BENT = cis.StateSpace(
    cis.SDE(_bent_drift, lambda t, x, p: jax.jacfwd(bend)(straighten(x)) * p["sigma"]),
    lambda t, x, p: [Normal(mean, p["noise"]) for mean in p["loading"] @ straighten(x)],
    lambda p: list(bend(p["start"])),
)


class Case(NamedTuple):
    params: dict
    times: np.ndarray
    values: np.ndarray
    exact: Kalman


@functools.cache
def bent(dim, count=30, seed=0):
    """A linear process that `BENT` sees in other coordinates, at uneven times and with gaps."""
    rng = np.random.default_rng([dim, seed])
    slope = -np.diag(rng.uniform(0.5, 1.2, dim)) + rng.normal(0, 0.3 / dim**0.5, (dim, dim))
    sigma, loading = rng.uniform(0.4, 0.6, dim), np.eye(dim)[::2] + np.eye(dim, k=1)[::2] / 2
    times, z = np.cumsum(rng.uniform(0.2, 0.6, count)), [start := rng.normal(0, 0.3, dim)]
    for gap in np.diff(times):
        gain, added = linear_move(slope, np.diag(sigma**2), gap)
        z.append(rng.multivariate_normal(gain @ z[-1], added))
    values = z @ loading.T + rng.normal(0, 0.2, (count, len(loading)))
    values[rng.random(values.shape) < 0.1] = np.nan
    params = {"slope": slope, "sigma": sigma, "loading": loading, "noise": 0.2, "start": start}
    noise, first = np.full(len(loading), 0.2), (start, np.zeros((dim, dim)))
    return Case(
        params,
        times,
        values,
        kalman(slope, np.diag(sigma**2), first, loading, noise, times, values),
    )


def bent_moments(law):
    """The means and the sds of `bend` of Gaussian states."""
    points = stats.qmc.MultivariateNormalQMC(np.zeros(law[0].shape[1]), seed=0).random(1 << 16)
    found = []
    for mean, cov in zip(*law, strict=True):
        strengths, axes = np.linalg.eigh(cov)
        x = bend(mean + points * np.sqrt(np.maximum(strengths, 0)) @ axes.T, np)
        found.append((x.mean(0), x.std(0)))
    return tuple(map(np.array, zip(*found, strict=True)))


def _lorenz(t, x, p):
    return jnp.stack(
        [p["a"] * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - p["b"] * x[2]]
    )


def _first_with_noise(t, x, p):
    return [Normal(x[0], p["noise"])]


WELL = cis.StateSpace(
    cis.SDE(
        lambda t, x, p: p["depth"] * (x - x**3),
        lambda t, x, p: p["sigma"],
        constraints=dict.fromkeys(["sigma", "noise"], "positive"),
    ),
    _first_with_noise,
    lambda p: [Normal(0.0, 1.0)],
)
WELL_PARAMS = {"depth": 1.0, "sigma": 0.8, "noise": 0.2}
LORENZ = cis.StateSpace(
    cis.SDE(
        _lorenz,
        lambda t, x, p: p["sigma"],
        constraints=dict.fromkeys(["sigma", "noise"], "positive"),
    ),
    _first_with_noise,
    lambda p: [Normal(0.0, 10.0), Normal(0.0, 10.0), Normal(25.0, 10.0)],
)
LORENZ_PARAMS = {"a": 10.0, "r": 28.0, "b": 8 / 3, "sigma": 2.0, "noise": 0.5}


def _fitzhugh_nagumo(t, x, p):
    return jnp.stack(
        [p["speed"] * (x[0] - x[0] ** 3 / 3 - x[1]), p["slow"] * (x[0] + p["a"] - 0.8 * x[1])]
    )


NEURON = cis.StateSpace(
    cis.SDE(
        _fitzhugh_nagumo,
        lambda t, x, p: jnp.stack([p["sigma1"], p["sigma2"]]),
        constraints=dict.fromkeys(["speed", "slow", "sigma1", "sigma2", "noise"], "positive"),
    ),
    _first_with_noise,
    lambda p: [Normal(0.0, 2.0), Normal(0.0, 1.0)],
)
NEURON_PARAMS = {"speed": 3.0, "slow": 0.3, "a": 0.3, "sigma1": 0.3, "sigma2": 0.2, "noise": 0.1}


def noisy_series(model, params, start, step, count, seed=0):
    """The first coordinate with noise, from Heun's scheme on 200 steps between observations."""
    sde, gap = model.sde, step / 200

    def move(x, shock):
        ahead = x + gap * sde.drift(0, x, params) + shock
        return x + gap / 2 * (sde.drift(0, x, params) + sde.drift(0, ahead, params)) + shock, x

    rng, start = np.random.default_rng(seed), jnp.asarray(start, float)
    shocks = rng.normal(size=(200 * count, len(start))) * gap**0.5 * sde.diffusion(0, start, params)
    path = np.asarray(jax.lax.scan(move, start, shocks)[1][::200])
    return path, path[:, 0] + rng.normal(0, params["noise"], count)


def on_a_grid(drift, variance, grid, log_first, log_observed, gaps):
    """The log-likelihood, and the filtered and smoothed laws, by central differences on a grid.

    `log_observed` has a row for each time and a column for each point of the evenly spaced `grid`.
    """
    width = grid[1] - grid[0]
    up, down = ((variance / width + side * drift) / (2 * width) for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    move = functools.cache(lambda gap: linalg.expm(gap * (generator - np.diag(generator.sum(1)))))
    law, total, filtered = np.exp(log_first) * width, 0.0, []
    for gap, logs in zip([0, *gaps], log_observed, strict=True):
        law = law @ move(gap) * np.exp(logs)
        total, law = total + np.log(law.sum()), law / law.sum()
        filtered.append(law)
    later = [np.ones_like(grid)]
    for gap, logs in zip(gaps[::-1], log_observed[:0:-1], strict=True):
        later.append(move(gap) @ (np.exp(logs) * later[-1] / later[-1].max()))
    smoothed = np.array(filtered) * later[::-1]
    return total, np.array(filtered), smoothed / smoothed.sum(1, keepdims=True)


@functools.cache
def well(step=0.5, count=40):
    """A series from `WELL`, and its log-likelihood."""
    values, grid = (
        noisy_series(WELL, WELL_PARAMS, [1.0], step, count)[1],
        np.linspace(-3.5, 3.5, 701),
    )
    logs = stats.norm.logpdf(values[:, None], grid, WELL_PARAMS["noise"])
    own = (grid - grid**3, np.full(701, WELL_PARAMS["sigma"] ** 2), grid, stats.norm.logpdf(grid))
    return values, on_a_grid(*own, logs, [step] * (count - 1))[0]
