"""Starting values for the built-in models, by weighted regression of moves on states.

Each function takes the moves `x` → `y` and their durations `dt`. Every floor and threshold is
relative to the data, so a start rescales with the units of time and of the state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Start = dict[str, Any]
Values = np.ndarray
_MAX_CORRELATION = 0.99


class Regression(NamedTuple):
    """dX = Σ coefficient × term dt + sigma × shape dB, fitted by Euler's likelihood."""

    coefficients: Values
    sigma: float
    shocks: Values  # residuals of unit variance
    score: float  # the log-likelihood per move, up to a constant


def regress(x: Values, y: Values, dt: Values, terms: Sequence[Any], shape: Any = 1.0) -> Regression:
    width = shape * np.sqrt(dt)
    design = np.stack([term * dt / width for term in terms], axis=1)
    # Columns of equal size make the rank decision independent of units.
    sizes = np.array([_size(column) for column in design.T])
    coefficients = np.linalg.lstsq(design / sizes, (y - x) / width, rcond=1e-10)[0] / sizes
    residuals = (y - x) / width - design @ coefficients
    floor = 1e-3 * _size((y - x) / width, otherwise=_size(x / width))
    sigma = max(_size(residuals, otherwise=0.0), floor)
    return Regression(coefficients, sigma, residuals / sigma, -np.mean(np.log(sigma * width)))


def _size(values: Values, otherwise: float = 1.0) -> float:
    return float(np.sqrt(np.mean(values**2))) or otherwise


def _std(x: Values) -> float:
    return _size(x - x.mean(), otherwise=_size(x))


def _nonzero(rate: float, dt: Values) -> float:
    """A rate that can be divided by. It keeps its sign, since the maximum lies on that side."""
    least = 0.01 / dt.sum()
    return min(rate, -least) if rate < -1e-6 * least else max(rate, least)


def _correlation(a: Values, b: Values) -> float:
    return float(np.clip(np.mean(a * b), -_MAX_CORRELATION, _MAX_CORRELATION))


def _best(start: Callable[[float], Regression], candidates: Values) -> float:
    """The candidate of highest likelihood; the first of those that tie."""
    scores = np.array([start(candidate).score for candidate in candidates])
    return float(candidates[np.argmax(scores >= np.nanmax(scores) - 1e-9)])


def _power(x: Values, y: Values, dt: Values, terms: Sequence[Any]) -> float:
    powers = np.append(0.5, np.linspace(-0.5, 2.5, 31))
    return _best(lambda power: regress(x, y, dt, terms, (x / x.mean()) ** power), powers)


def reverting(x: Values, y: Values, dt: Values, shape: Any = 1.0) -> Start:
    """For dX = kappa (theta - X) dt + sigma shape dB."""
    found = regress(x, y, dt, [1.0, x.mean() - x], shape)
    slope = _nonzero(found.coefficients[1], dt)
    # Over a step h the regression sees (1 - exp(-kappa h)) / h, and less noise than there is.
    step = np.sum(dt**2) / np.sum(dt)
    loss = np.clip(slope * step, -1.0, 0.9)
    kappa = -np.log1p(-loss) / step
    return {
        "kappa": kappa,
        "theta": x.mean() + found.coefficients[0] / slope,
        "sigma": found.sigma * np.sqrt(2 * kappa * step / (loss * (2 - loss))),
    }


def brownian(x: Values, y: Values, dt: Values) -> Start:
    found = regress(x, y, dt, [1.0])
    return {"mu": found.coefficients[0], "sigma": found.sigma}


def gbm(x: Values, y: Values, dt: Values) -> Start:
    logs = brownian(np.log(x), np.log(y), dt)
    return {"mu": logs["mu"] + logs["sigma"] ** 2 / 2, "sigma": logs["sigma"]}


def cir(x: Values, y: Values, dt: Values) -> Start:
    return reverting(x, y, dt, np.sqrt(x))


def igbm(x: Values, y: Values, dt: Values) -> Start:
    return reverting(x, y, dt, x)


def ckls(x: Values, y: Values, dt: Values) -> Start:
    gamma = _power(x, y, dt, [1.0, x])
    return reverting(x, y, dt, x**gamma) | {"gamma": gamma}


def cev(x: Values, y: Values, dt: Values) -> Start:
    gamma = _power(x, y, dt, [x])
    found = regress(x, y, dt, [x], x**gamma)
    return {"mu": found.coefficients[0], "sigma": found.sigma, "gamma": gamma}


def three_halves(x: Values, y: Values, dt: Values) -> Start:
    """1 / X is a CIR process."""
    p = cir(1 / x, 1 / y, dt)
    kappa = p["kappa"] * p["theta"] - p["sigma"] ** 2
    return {"alpha": p["kappa"], "kappa": kappa, "sigma": p["sigma"]}


def radial_ou(x: Values, y: Values, dt: Values) -> Start:
    """X² is a CIR process."""
    p = cir(x**2, y**2, dt)
    sigma = p["sigma"] / 2
    return {
        "kappa": p["kappa"] / 2,
        "theta": (p["kappa"] * p["theta"] - sigma**2) / 2,
        "sigma": sigma,
    }


def logistic(x: Values, y: Values, dt: Values) -> Start:
    found = regress(np.log(x), np.log(y), dt, [1.0, -x])
    rate, crowding = found.coefficients[0] + found.sigma**2 / 2, found.coefficients[1]
    if rate * crowding > 0:
        return {"rate": rate, "capacity": rate / crowding, "sigma": found.sigma}
    # The series shows no ceiling, so start with one well above it.
    return {"rate": gbm(x, y, dt)["mu"], "capacity": 10 * x.max(), "sigma": found.sigma}


def jacobi(x: Values, y: Values, dt: Values) -> Start:
    p = reverting(x, y, dt, np.sqrt(x * (1 - x)))
    if p["kappa"] > 0 and 0 < p["theta"] < 1:
        return p
    return p | {"kappa": 1 / dt.sum(), "theta": y.mean()}


def pearson(x: Values, y: Values, dt: Values) -> Start:
    def shape(centre: float, width: float) -> Values:
        return np.hypot(1, (x - centre) / width)

    def width_at(centre: float) -> float:
        return _best(lambda width: regress(x, y, dt, [1.0, x], shape(centre, width)), widths)

    widths = _std(x) * 2.0 ** np.arange(2, -3, -1)
    centres = x.mean() + _std(x) * np.linspace(-2, 2, 9)
    centre = _best(lambda c: regress(x, y, dt, [1.0, x], shape(c, width_at(c))), centres)
    width = width_at(centre)
    p = reverting(x, y, dt, shape(centre, width))
    return p | {"beta": p["sigma"] / width, "mu": centre}


def hyperbolic(x: Values, y: Values, dt: Values) -> Start:
    theta = np.median(x)

    def at(delta: float) -> Regression:
        return regress(x, y, dt, [(theta - x) / np.hypot(delta, theta - x)])

    delta = _best(at, _std(x) * 2.0 ** np.arange(1, -3, -1))
    found = at(delta)
    return {"kappa": found.coefficients[0], "theta": theta, "delta": delta, "sigma": found.sigma}


def ait_sahalia(x: Values, y: Values, dt: Values) -> Start:
    terms = [1 / x, 1.0, x, x**2]
    gamma = _power(x, y, dt, terms)
    found = regress(x, y, dt, terms, x**gamma)
    drift = dict(zip(("alpha_m1", "alpha0", "alpha1", "alpha2"), found.coefficients, strict=True))
    return drift | {"sigma": found.sigma, "gamma": gamma}


def double_well(x: Values, y: Values, dt: Values) -> Start:
    found = regress(x, y, dt, [x, -(x**3)])
    alpha, beta = found.coefficients
    if beta <= 0:
        beta = 1 / (dt.sum() * _size(x) ** 2)
        alpha = regress(x, y + beta * x**3 * dt, dt, [x]).coefficients[0]
    return {"alpha": alpha, "beta": beta, "sigma": found.sigma}


# From here on the states have shape (n, d).


def _numbered(*starts: Start) -> Start:
    return {f"{name}{i}": p[name] for i, p in enumerate(starts, 1) for name in p}


def _cir_shocks(x: Values, y: Values, dt: Values) -> Values:
    return regress(x, y, dt, [1.0, x], np.sqrt(x)).shocks


def heston(x: Values, y: Values, dt: Values) -> Start:
    (s, v), (next_s, next_v) = x.T, y.T
    price, p = regress(s, next_s + v * dt / 2, dt, [1.0], np.sqrt(v)), cir(v, next_v, dt)
    rho = _correlation(price.shocks, _cir_shocks(v, next_v, dt))
    mu = price.coefficients[0]
    return {"mu": mu, "kappa": p["kappa"], "theta": p["theta"], "xi": p["sigma"], "rho": rho}


def bivariate_cir(x: Values, y: Values, dt: Values) -> Start:
    moves = [(x[:, i], y[:, i], dt) for i in range(2)]
    rho = _correlation(*(_cir_shocks(*each) for each in moves))
    return _numbered(*(cir(*each) for each in moves)) | {"rho": rho}


def sv(x: Values, y: Values, dt: Values) -> Start:
    second = regress(x[:, 1], y[:, 1], dt, [0.0], 2 + np.tanh(x[:, 0]))
    return {"s1": regress(x[:, 0], y[:, 0], dt, [0.0]).sigma, "s2": second.sigma}


def lotka_volterra(x: Values, y: Values, dt: Values) -> Start:
    # The mean of both ends follows a cycle far better than the start alone.
    middle = (x + y) / 2
    prey = regress(np.log(x[:, 0]), np.log(y[:, 0]), dt, [1.0, -middle[:, 1]])
    predator = regress(np.log(x[:, 1]), np.log(y[:, 1]), dt, [-1.0, middle[:, 0]])
    return {
        "alpha": prey.coefficients[0] + prey.sigma**2 / 2,
        "beta": prey.coefficients[1],
        "gamma": predator.coefficients[0] - predator.sigma**2 / 2,
        "delta": predator.coefficients[1],
    } | _numbered({"sigma": prey.sigma}, {"sigma": predator.sigma})


def fitzhugh_nagumo(x: Values, y: Values, dt: Values) -> Start:
    v, w = x.T
    fast = regress(v, y[:, 0], dt, [v - v**3 / 3 - w, 1.0])
    slow = regress(w, y[:, 1], dt, [v, 1.0, -w])
    kappa1, kappa2 = (max(each.coefficients[0], 1 / dt.sum()) for each in (fast, slow))
    return {
        "kappa1": kappa1,
        "current": fast.coefficients[1] / kappa1,
        "kappa2": kappa2,
        "a": slow.coefficients[1] / kappa2,
        "b": slow.coefficients[2] / kappa2,
    } | _numbered({"sigma": fast.sigma}, {"sigma": slow.sigma})


def _noise(found: Sequence[Regression]) -> Start:
    """Volatilities, and the partial correlations of the shocks, row by row below the diagonal."""
    shocks, dim = np.stack([each.shocks for each in found]), len(found)
    correlation = _MAX_CORRELATION * shocks @ shocks.T / shocks.shape[1]
    np.fill_diagonal(correlation, 1.0)
    factor = np.linalg.cholesky(correlation)
    left = np.sqrt(1 - np.cumsum(factor**2, axis=1) + factor**2 + 1e-12)
    sigma = np.array([each.sigma for each in found])
    return {"sigma": sigma, "rho": (factor / left)[np.tril_indices(dim, -1)]}


def multivariate_gbm(x: Values, y: Values, dt: Values) -> Start:
    found = [regress(a, b, dt, [1.0]) for a, b in zip(np.log(x).T, np.log(y).T, strict=True)]
    mu = np.array([each.coefficients[0] + each.sigma**2 / 2 for each in found])
    return {"mu": mu} | _noise(found)


def multivariate_ou(x: Values, y: Values, dt: Values) -> Start:
    centre, units = x.mean(axis=0), np.array([_std(column) for column in x.T])
    terms = [1.0, *((centre - x) / units).T]
    found = [regress(a, b, dt, terms) for a, b in zip(x.T, y.T, strict=True)]
    rows = np.stack([each.coefficients for each in found]) / units[:, None]
    kappa, shift = rows[:, 1:], np.zeros(len(centre))
    if np.linalg.svd(kappa, compute_uv=False)[-1] * dt.sum() > 1e-3:
        shift = np.linalg.solve(kappa, rows[:, 0])
    else:
        kappa = np.eye(len(centre)) / dt.sum()
    drift = {"kappa": units[:, None] * kappa / units, "theta": centre + units * shift}
    return drift | _noise(found)
