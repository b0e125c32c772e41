"""Ready-made models. Each is an `SDE` that finds its own start for `fit`.

They go through the same estimators as any other model, which never look at a name. Drift parameters
are mostly free, so that a series with no mean reversion shows it as kappa <= 0.

Example:
    A model's `equation` shows the names of its parameters, which are passed as a dict.

    >>> import jax
    >>> import jaxcis as cis
    >>> cis.models.ou.equation
    'dX = kappa (theta - X) dt + sigma dB'
    >>> data = cis.read_data("treasury", dt="1/12")
    >>> fit = cis.fit(cis.models.ou, data, key=jax.random.key(0))
    >>> list(fit.params)
    ['kappa', 'theta', 'sigma']
"""

import jax.numpy as jnp

from jaxcis._model import guesses
from jaxcis._model.catalogue import built_in, correlated, sized

__all__ = [
    "ait_sahalia",
    "bivariate_cir",
    "brownian",
    "cev",
    "cir",
    "ckls",
    "double_well",
    "fitzhugh_nagumo",
    "gbm",
    "heston",
    "hyperbolic",
    "igbm",
    "jacobi",
    "logistic",
    "lotka_volterra",
    "multivariate_gbm",
    "multivariate_ou",
    "ou",
    "pearson",
    "radial_ou",
    "sv",
    "three_halves",
]

brownian = built_in(
    "brownian",
    "dX = mu dt + sigma dB",
    lambda x, p: p["mu"],
    lambda x, p: p["sigma"],
    guesses.brownian,
    positive="sigma",
)
gbm = built_in(
    "gbm",
    "dX = mu X dt + sigma X dB",
    lambda x, p: p["mu"] * x,
    lambda x, p: p["sigma"] * x,
    guesses.gbm,
    support="positive",
    positive="sigma",
)
ou = built_in(
    "ou",
    "dX = kappa (theta - X) dt + sigma dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: p["sigma"],
    guesses.reverting,
    positive="sigma",
)
cir = built_in(
    "cir",
    "dX = kappa (theta - X) dt + sigma sqrt(X) dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: p["sigma"] * jnp.sqrt(x),
    guesses.cir,
    support="positive",
    positive="sigma",
)
ckls = built_in(
    "ckls",
    "dX = kappa (theta - X) dt + sigma X^gamma dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: p["sigma"] * x ** p["gamma"],
    guesses.ckls,
    support="positive",
    positive="sigma",
)
cev = built_in(
    "cev",
    "dX = mu X dt + sigma X^gamma dB",
    lambda x, p: p["mu"] * x,
    lambda x, p: p["sigma"] * x ** p["gamma"],
    guesses.cev,
    support="positive",
    positive="sigma",
)
three_halves = built_in(
    "three_halves",
    "dX = X (alpha - kappa X) dt + sigma X^(3/2) dB",
    lambda x, p: x * (p["alpha"] - p["kappa"] * x),
    lambda x, p: p["sigma"] * x * jnp.sqrt(x),
    guesses.three_halves,
    support="positive",
    positive="sigma",
)
igbm = built_in(
    "igbm",
    "dX = kappa (theta - X) dt + sigma X dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: p["sigma"] * x,
    guesses.igbm,
    support="positive",
    positive="sigma",
)
logistic = built_in(
    "logistic",
    "dX = rate X (1 - X / capacity) dt + sigma X dB",
    lambda x, p: p["rate"] * x * (1 - x / p["capacity"]),
    lambda x, p: p["sigma"] * x,
    guesses.logistic,
    support="positive",
    positive="capacity sigma",
)
jacobi = built_in(
    "jacobi",
    "dX = kappa (theta - X) dt + sigma sqrt(X (1 - X)) dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: p["sigma"] * jnp.sqrt(x * (1 - x)),
    guesses.jacobi,
    support=(0, 1),
    positive="kappa sigma",
    theta=(0, 1),
)
pearson = built_in(
    "pearson",
    "dX = kappa (theta - X) dt + sqrt(sigma^2 + beta^2 (X - mu)^2) dB",
    lambda x, p: p["kappa"] * (p["theta"] - x),
    lambda x, p: jnp.sqrt(p["sigma"] ** 2 + (p["beta"] * (x - p["mu"])) ** 2),
    guesses.pearson,
    positive="sigma beta",
)
hyperbolic = built_in(
    "hyperbolic",
    "dX = kappa (theta - X) / sqrt(delta^2 + (theta - X)^2) dt + sigma dB",
    lambda x, p: p["kappa"] * (p["theta"] - x) / jnp.sqrt(p["delta"] ** 2 + (p["theta"] - x) ** 2),
    lambda x, p: p["sigma"],
    guesses.hyperbolic,
    positive="delta sigma",
)
radial_ou = built_in(
    "radial_ou",
    "dX = (theta / X - kappa X) dt + sigma dB",
    lambda x, p: p["theta"] / x - p["kappa"] * x,
    lambda x, p: p["sigma"],
    guesses.radial_ou,
    support="positive",
    positive="sigma",
)
ait_sahalia = built_in(
    "ait_sahalia",
    "dX = (alpha_m1 / X + alpha0 + alpha1 X + alpha2 X^2) dt + sigma X^gamma dB",
    lambda x, p: p["alpha_m1"] / x + p["alpha0"] + p["alpha1"] * x + p["alpha2"] * x**2,
    lambda x, p: p["sigma"] * x ** p["gamma"],
    guesses.ait_sahalia,
    support="positive",
    positive="sigma",
)
double_well = built_in(
    "double_well",
    "dX = (alpha X - beta X^3) dt + sigma dB",
    lambda x, p: p["alpha"] * x - p["beta"] * x**3,
    lambda x, p: p["sigma"],
    guesses.double_well,
    positive="beta sigma",
)
heston = built_in(
    "heston",
    "dX1 = (mu - X2 / 2) dt + sqrt(X2) dB1; dX2 = kappa (theta - X2) dt + xi sqrt(X2) dB2; "
    "corr(dB1, dB2) = rho",
    lambda x, p: jnp.stack([p["mu"] - x[1] / 2, p["kappa"] * (p["theta"] - x[1])]),
    lambda x, p: jnp.sqrt(x[1]) * correlated([1.0, p["xi"]], [p["rho"]]),
    guesses.heston,
    dim=2,
    support=["real", "positive"],
    positive="xi",
    rho=(-1, 1),
)
sv = built_in(
    "sv",
    "dX1 = -(s1^2 / 2) tanh(X1) dt + s1 dB1; dX2 = s2 (2 + tanh(X1)) dB2",
    lambda x, p: jnp.stack([-(p["s1"] ** 2) / 2 * jnp.tanh(x[0]), 0.0]),
    lambda x, p: jnp.stack([p["s1"], p["s2"] * (2 + jnp.tanh(x[0]))]),
    guesses.sv,
    dim=2,
    positive="s1 s2",
)
bivariate_cir = built_in(
    "bivariate_cir",
    "dX1 = kappa1 (theta1 - X1) dt + sigma1 sqrt(X1) dB1; "
    "dX2 = kappa2 (theta2 - X2) dt + sigma2 sqrt(X2) dB2; corr(dB1, dB2) = rho",
    lambda x, p: jnp.stack(
        [p["kappa1"] * (p["theta1"] - x[0]), p["kappa2"] * (p["theta2"] - x[1])]
    ),
    lambda x, p: correlated(jnp.stack([p["sigma1"], p["sigma2"]]) * jnp.sqrt(x), [p["rho"]]),
    guesses.bivariate_cir,
    dim=2,
    support="positive",
    positive="sigma1 sigma2",
    rho=(-1, 1),
)
lotka_volterra = built_in(
    "lotka_volterra",
    "dX1 = X1 (alpha - beta X2) dt + sigma1 X1 dB1; dX2 = X2 (delta X1 - gamma) dt + sigma2 X2 dB2",
    lambda x, p: x * jnp.stack([p["alpha"] - p["beta"] * x[1], p["delta"] * x[0] - p["gamma"]]),
    lambda x, p: x * jnp.stack([p["sigma1"], p["sigma2"]]),
    guesses.lotka_volterra,
    dim=2,
    support="positive",
    positive="sigma1 sigma2",
)
fitzhugh_nagumo = built_in(
    "fitzhugh_nagumo",
    "dX1 = kappa1 (X1 - X1^3 / 3 - X2 + current) dt + sigma1 dB1; "
    "dX2 = kappa2 (X1 + a - b X2) dt + sigma2 dB2",
    lambda x, p: jnp.stack(
        [
            p["kappa1"] * (x[0] - x[0] ** 3 / 3 - x[1] + p["current"]),
            p["kappa2"] * (x[0] + p["a"] - p["b"] * x[1]),
        ]
    ),
    lambda x, p: jnp.stack([p["sigma1"], p["sigma2"]]),
    guesses.fitzhugh_nagumo,
    dim=2,
    positive="kappa1 kappa2 sigma1 sigma2",
)
multivariate_ou = built_in(
    "multivariate_ou",
    "dX = kappa (theta - X) dt + sigma dB, with a matrix kappa and partial correlations rho",
    lambda x, p: sized(p, "kappa", x) @ (sized(p, "theta", x) - x),
    lambda x, p: correlated(sized(p, "sigma", x), sized(p, "rho", x)),
    guesses.multivariate_ou,
    dim=None,
    positive="sigma",
    rho=(-1, 1),
)
multivariate_gbm = built_in(
    "multivariate_gbm",
    "dXi = mu_i Xi dt + sigma_i Xi dBi, with partial correlations rho",
    lambda x, p: sized(p, "mu", x) * x,
    lambda x, p: correlated(sized(p, "sigma", x) * x, sized(p, "rho", x)),
    guesses.multivariate_gbm,
    dim=None,
    support="positive",
    positive="sigma",
    rho=(-1, 1),
)
