"""Closed forms and series for square-root models, and those models as a user would write them."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxcis as cis

# The parameters are twice the two mutation rates, which are the Feller ratios at 0 and at 1.
WRIGHT_FISHER = cis.SDE(
    lambda t, x, p: (p[0] * (1 - x) - p[1] * x) / 2,
    lambda t, x, p: jnp.sqrt(x * (1 - x)),
    support=(0, 1),
)
NEUTRAL = cis.SDE(lambda t, x, p: 0.0, lambda t, x, p: jnp.sqrt(x * (1 - x)), support=(0, 1))
BIRTH_DEATH = cis.SDE(
    lambda t, x, p: p["growth"] * x,
    lambda t, x, p: jnp.sqrt(p["turnover"] * x),
    support="positive",
    constraints={"turnover": "positive"},
)


def cir_with_ratio(ratio, kappa=0.5, theta=0.04):
    return {"kappa": kappa, "theta": theta, "sigma": np.sqrt(2 * kappa * theta / ratio)}


def cir_law(p, x, t):
    scale = p["sigma"] ** 2 * -np.expm1(-p["kappa"] * t) / (4 * p["kappa"])
    degrees = 4 * p["kappa"] * p["theta"] / p["sigma"] ** 2
    return stats.ncx2(degrees, x * np.exp(-p["kappa"] * t) / scale, scale=scale)


def cir_bond(p, x, t):
    kappa, variance = p["kappa"], p["sigma"] ** 2
    root = np.sqrt(kappa**2 + 2 * variance)
    below = (root + kappa) * np.expm1(root * t) + 2 * root
    level = (2 * root * np.exp((root + kappa) * t / 2) / below) ** (
        2 * kappa * p["theta"] / variance
    )
    return level * np.exp(-2 * np.expm1(root * t) / below * x)


def birth_death_terms(p, x, t):
    """The end is a sum of a Poisson number of exponentials: the means of both."""
    scale = p["turnover"] * np.expm1(p["growth"] * t) / (2 * p["growth"])
    return x * np.exp(p["growth"] * t) / scale, scale


def birth_death_log_likelihood(p, x, y, t):
    count, scale = birth_death_terms(p, x, t)
    with np.errstate(all="ignore"):
        z = 2 * np.sqrt(count * y / scale)
        inside = np.log(special.ive(1, z) * np.sqrt(count / (y * scale))) + z - y / scale
    return np.where(y > 0, inside, 0) - count


def wright_fisher_density(ratios, x, y, t):
    """By the expansion in Jacobi polynomials, whose terms cancel beyond 6 standard deviations."""
    (a, b), n = ratios, np.arange(80)
    nodes, weights = special.roots_jacobi(85, b - 1, a - 1)

    def modes(u):
        return special.eval_jacobi(n[:, None], b - 1, a - 1, np.atleast_1d(u))

    decay = np.exp(-t * n * (n + a + b - 1) / 2) * weights.sum() / (modes(nodes) ** 2 @ weights)
    return stats.beta.pdf(y, a, b) * (decay @ (modes(2 * x - 1) * modes(2 * np.asarray(y) - 1)))


def fixation(x, t):
    """Kimura's series for the chance that a neutral allele is fixed by time t."""
    i = np.arange(1, 60)
    terms = (2 * i + 1) * (-1.0) ** i * special.hyp2f1(1 - i, i + 2, 2, x)
    return x + x * (1 - x) * terms @ np.exp(-i * (i + 1) * t / 2)


def heston_call(p, price, variance, strike, t):
    """By Fourier inversion along Lewis's contour, for a log-price with mu = 0."""
    kappa, theta, xi, rho = (p[name] for name in ("kappa", "theta", "xi", "rho"))

    def integrand(v):
        u = v - 0.5j
        b = kappa - rho * xi * 1j * u
        d = np.sqrt(b * b + xi * xi * (1j * u + u * u))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        level = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (level + variance * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return np.exp(exponent + 1j * v * np.log(price / strike)).real / (v * v + 0.25)

    return (
        price - np.sqrt(price * strike) * integrate.quad(integrand, 0, 2000, limit=2000)[0] / np.pi
    )
