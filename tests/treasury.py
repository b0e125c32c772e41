"""The month-end Treasury series: its fits, made once, and what closed forms say of it."""

import functools

import jax
import numpy as np
from scipy import stats

import jaxcis as cis
from jaxcis._methods import kernel_choice

DATA = cis.read_data("treasury", dt="1/12")
X, Y, DT = DATA.values[:-1], DATA.values[1:], 1 / 12

# From the closed-form densities of OU and CIR, and a spectral solver for CKLS, whose
# log-likelihood is good to 1e-5.
REFERENCE = {
    "ou": {
        "params": {"kappa": 0.05727546, "theta": 5.314291, "sigma": 1.123226},
        "stderr": {"kappa": 0.04920033, "theta": 2.618775, "sigma": 0.02989585},
        "log_likelihood": -206.116902,
    },
    "cir": {
        "params": {"kappa": 0.04632592, "theta": 5.149688, "sigma": 0.451727},
        "stderr": {"kappa": 0.04485727, "theta": 2.754482, "sigma": 0.0120202},
        "log_likelihood": -145.713271,
    },
    "ckls": {
        "params": {"kappa": 0.04867735, "theta": 5.190148, "sigma": 0.4929842, "gamma": 0.4462207},
        "stderr": {"kappa": 0.04511602, "theta": 2.63162, "sigma": 0.03340113, "gamma": 0.03771624},
        "log_likelihood": -144.68291,
    },
}


def fitted(name):
    # Some modules change the choice of kernel.
    return _fitted(name, kernel_choice.choose)


@functools.cache
def _fitted(name, _):
    return cis.fit(getattr(cis.models, name), DATA, key=jax.random.key(0))


def cir_law(p, x, t):
    c = 4 * p["kappa"] / (p["sigma"] ** 2 * -np.expm1(-p["kappa"] * t))
    degrees = 4 * p["kappa"] * p["theta"] / p["sigma"] ** 2
    return stats.ncx2(degrees, c * x * np.exp(-p["kappa"] * t), scale=1 / c)


def ou_law(p, x, t):
    mean = p["theta"] + (x - p["theta"]) * np.exp(-p["kappa"] * t)
    return stats.norm(mean, p["sigma"] * np.sqrt(-np.expm1(-2 * p["kappa"] * t) / 2 / p["kappa"]))
