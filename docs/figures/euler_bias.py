"""The README's picture: Euler's fit and the exact fit of a coarsely observed CIR process.

    python docs/figures/euler_bias.py

The data come from the process's known transition law, a scaled noncentral chi-square, as NumPy
draws it.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcis as cis

TRUTH = {"kappa": 1.0, "theta": 5.0, "sigma": 0.6}
ROLES = {"kappa": "speed of reversion", "theta": "long-run mean", "sigma": "volatility"}
STEP, OBSERVATIONS, SHOWN = 1.0, 1000, 60


def exact_series(rng: np.random.Generator) -> np.ndarray:
    kappa, theta, sigma = TRUTH.values()
    decay = np.exp(-kappa * STEP)
    scale, freedom = sigma**2 * (1 - decay) / (4 * kappa), 4 * kappa * theta / sigma**2
    values = [theta]
    for _ in range(OBSERVATIONS - 1):
        values.append(scale * rng.noncentral_chisquare(freedom, values[-1] * decay / scale))
    return np.array(values)


def main() -> None:
    values = exact_series(np.random.default_rng(0))
    fit = cis.fit(cis.models.cir, STEP, values, key=jax.random.key(0))
    euler = fit.euler()
    print(fit, euler, sep="\n\n")

    layout = [["data", name] for name in TRUTH]
    figure, axes = plt.subplot_mosaic(layout, figsize=(9, 3.3), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)
    axes["data"].plot(STEP * np.arange(SHOWN), values[:SHOWN], ".-", color="0.3", lw=0.5)
    axes["data"].set(xlabel="time", ylabel="X")
    axes["data"].set_title(f"The first {SHOWN} of {OBSERVATIONS:,} observations", size=10)
    axes["data"].spines[["top", "right"]].set_visible(False)
    for name, true in TRUTH.items():
        ax, estimate = axes[name], fit.params[name]
        reach = np.abs(np.array(fit.intervals()[name]) - estimate)[:, None]
        ax.axvline(true, color="black", ls="--", lw=1, label="truth")
        ax.plot(euler.params[name], -1, "X", color="C3", ms=8, label="Euler")
        ax.errorbar(estimate, 1, xerr=reach, fmt="o", capsize=3, label="jaxcis, 95% interval")
        ax.set(xlim=(0.5 * true, 1.3 * true), ylim=(-2.5, 2.5), yticks=[])
        ax.set_title(f"{name}: {ROLES[name]}", size=10, loc="left")
        ax.spines[["top", "right", "left"]].set_visible(False)
    legend = axes["kappa"].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower right", ncols=3, frameon=False)
    figure.savefig(Path(__file__).with_name("euler-bias.png"), dpi=130)


if __name__ == "__main__":
    main()
