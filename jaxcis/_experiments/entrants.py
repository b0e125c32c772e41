"""The methods of a config, each with its model, and the number of paths that a cost buys."""

from __future__ import annotations

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcis._estimators import inputs
from jaxcis._estimators.advice import Remedies, explain
from jaxcis._estimators.baselines.euler import Euler
from jaxcis._estimators.baselines.wagner import Wagner
from jaxcis._estimators.forward.settings import CIS, Resampling
from jaxcis._estimators.methods import GCIS, Midpoint
from jaxcis._estimators.outset import as_outset
from jaxcis._estimators.result import AccuracyWarning
from jaxcis._files.config import Config, Table, label_of
from jaxcis._files.lookup import find_model
from jaxcis._model.sde import SDE

Method = Midpoint | CIS | GCIS | Wagner | Euler

_RENEWALS: dict[str, Any] = {"CIS": CIS, "GCIS": GCIS, "Wagner": Wagner}


class Question(NamedTuple):
    """What every method estimates: the density at `y`, or without one the mean of the state."""

    params: dict[str, np.ndarray]
    x0: np.ndarray
    y: np.ndarray | None
    times: np.ndarray


class Entrant(NamedTuple):
    label: str
    sde: SDE
    table: Table

    def method(self, t: float, paths: int, density: bool) -> Method:
        """The settings for a run of `paths` paths up to time `t`."""
        name = self.table["method"]
        options = {
            k: v for k, v in self.table.items() if k not in ("method", "label", "model", "paths")
        }
        if name == "Midpoint":
            return Midpoint(**{"legs": 1 if density else 8} | options)
        if name == "Euler":
            # Stramer and Yan's balance of bias and variance, N = M².
            return Euler(options.get("steps", round(paths**0.5)))
        if "stages" in options:
            given = {k: options.pop(k) for k in ("stages", "threshold", "marginal") if k in options}
            options["resampling"] = Resampling(particles=paths, **given)
        # A config gives the rate in the model's time, and the methods in fractions of the interval.
        kind = _RENEWALS[name]
        scale = t ** min(options.get("alpha", kind.alpha), 1)
        return kind(**options | {"delta": options.get("delta", kind.delta) * scale})

    def points(self, t: float, paths: int, density: bool) -> float:
        """The mean cost of one path among `paths`."""
        method = self.method(t, paths, density)
        if isinstance(method, Midpoint):
            return (method.legs or 1) * (method.rate + 1)
        if isinstance(method, Euler):
            return method.steps
        return 1 + getattr(method, "candidates", 1) * _events(method.delta, method.alpha)

    def paths(self, t: float, cost: float, density: bool) -> int:
        if self.table["method"] == "Euler" and "steps" not in self.table:
            return max(2, round(cost ** (1 / 3))) ** 2
        return max(2, round(cost / self.points(t, 2, density)))


def prepare(config: Config) -> tuple[Question, list[Entrant]]:
    """Load the models, and raise for any fault that would otherwise show only during the run."""
    settings = config.settings
    question = Question(
        {name: np.asarray(value, float) for name, value in settings["params"].items()},
        np.array(settings["x0"], float, ndmin=1),
        np.array(settings["y"], float, ndmin=1) if "y" in settings else None,
        np.array(settings["t"], float, ndmin=1),
    )
    entrants, default = [], find_model(settings["model"], config.path.parent)
    for table in settings["methods"]:
        sde = find_model(table["model"], config.path.parent) if "model" in table else default
        entrant = Entrant(label_of(table), sde, table)
        try:
            entrant.method(float(question.times[-1]), 2, question.y is not None)
        except ValueError as error:
            raise ValueError(f"Method {entrant.label!r}: {error}") from None
        entrants.append(entrant)
    models = list(dict.fromkeys(entrant.sde for entrant in entrants))
    used = set().union(*(_parameters_read(sde, question) for sde in models))
    if unused := [name for name in question.params if name not in used]:
        warnings.warn(f"No model looks up params.{unused[0]}. Check its name.", stacklevel=2)
    for sde in models:
        _inspect(sde, question)
    return question, entrants


def _parameters_read(sde: SDE, question: Question) -> set[str]:
    read: set[str] = set()

    class Watched(dict[str, Any]):
        def __getitem__(self, name: str) -> Any:
            if name not in self:
                raise ValueError(f"The model {sde.name} needs params.{name}. Add it to the config.")
            read.add(name)
            return super().__getitem__(name)

    def both(t: Any, x: Any, params: Any) -> None:
        sde.drift(t, x, Watched(params))
        sde.diffusion(t, x, Watched(params))

    # The inspection that follows explains these.
    with contextlib.suppress(TypeError, IndexError):
        jax.eval_shape(both, 0.0, question.x0, question.params)
    return read


def _inspect(sde: SDE, question: Question) -> None:
    process = inputs.process_of(sde)
    outset = as_outset(process, question.params, question.x0, question.times, 0.0, np.float64)[1]
    if question.y is not None:
        inputs.check_support(process, question.y[None], lambda _: "y")
    for text in explain(outset.flags, Remedies("")):
        warnings.warn(text, AccuracyWarning, stacklevel=2)


@functools.cache
def _events(delta: float, alpha: float) -> float:
    """The mean number of events, which has no closed form. It only sets numbers of paths."""
    rng, count, size = np.random.default_rng(0), 0, 1 << 17
    elapsed = np.zeros(size)
    while elapsed.size:
        elapsed += (alpha * rng.exponential(size=elapsed.size) / delta) ** (1 / alpha)
        elapsed = elapsed[elapsed < 1]
        count += elapsed.size
    return count / size
