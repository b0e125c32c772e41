"""What release 0.1.0 made public is still there, and its files still open.

`data/api_v1.json` is what this file prints when run as a script against that release. The interface
may grow beyond it but never depart from it, so it is not written again. Nothing here may name a
private module: the package's layout is free to change under this file.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import json
import pkgutil
import re
import runpy
import sys
import tempfile
import tomllib
from collections import namedtuple
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxcis as cis

DATA = Path(__file__).resolve().parent / "data"
FIT, CONFIG, SNAPSHOT = DATA / "fit_v1.json", DATA / "config_v1.toml", DATA / "api_v1.json"
MODULES = ("", ".baselines", ".bayes", ".models", ".paper", ".plot")
COMMANDS = ("fit", "compare", "run", "models")
REQUIRED = "(required)"
# A bit of `Diagnostics.flags` is known by these words in its warning.
FAULTS = (
    "later than t0",
    "outside the model's support",
    "diffusion is not finite",
    "singular",
    "weights that are not finite",
    "more events",
    "not positive",
    "boundary",
    "kink",
    "heavy-tailed",
    "Too few paths",
    "cancel",
    "too noisy",
    "average to one",
    "tolerance",
    "zero on nearly every path",
)


def breaks(old, new, place=""):
    """Where `new` departs from `old`. It may say more, but may not require more arguments."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        kept = set(new) <= set(old) if place.endswith(REQUIRED) else old == new
        return [] if kept else [f"{place} was {old!r} and is {new!r}"]
    found = []
    for key, value in old.items():
        inner = f"{place} {key}".strip()
        found += breaks(value, new[key], inner) if key in new else [f"{inner} is gone"]
    return found


# Descriptions. Each states only what a caller can rely on, so growth only adds entries.


def public(names):
    return [name for name in names if not name.startswith("_")]


def describe(thing):
    if inspect.ismodule(thing):
        return "module"
    if inspect.isclass(thing):
        # Nobody can construct a result that needs private arguments.
        call = {} if issubclass(thing, Warning) else signature(thing)
        hidden = any(name.startswith("_") for name in call.get(REQUIRED, ()))
        return members(thing) | ({"call": call} if call and not hidden else {})
    return {"call": signature(thing)} if callable(thing) else type(thing).__name__


def signature(function, skip=0):
    found, required = {}, []
    for i, each in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found["*" if each.kind == each.VAR_POSITIONAL else "**"] = {}
            continue
        facts = {} if each.kind == each.KEYWORD_ONLY else {"position": i}
        facts |= {} if each.kind == each.POSITIONAL_ONLY else {"keyword": True}
        if each.default is each.empty:
            required.append(each.name)
        else:
            facts["default"] = default(each.default)
        if not each.name.startswith("_"):
            found[each.name] = facts
    return found | {REQUIRED: required}


def default(value):
    if not dataclasses.is_dataclass(value):
        return repr(value)
    fields = public(field.name for field in dataclasses.fields(value))
    return {type(value).__name__: {name: default(getattr(value, name)) for name in fields}}


def members(thing):
    """Of a class, or of an instance with the attributes that only it has."""
    cls = thing if inspect.isclass(thing) else type(thing)
    bases = [base for base in cls.__mro__ if base.__module__ == "builtins"]
    fields = ordered = getattr(cls, "_fields", ())
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls)]
        ordered = [field.name for field in dataclasses.fields(cls) if not field.kw_only]
    found = {}
    for name in public(sorted({*dir(thing), *fields} - {*dir(bases[0])})):
        member = inspect.getattr_static(cls, name, None)
        if name not in fields and callable(getattr(cls, name, None)):
            unbound = not isinstance(member, staticmethod | classmethod)
            found[name] = {"call": signature(getattr(cls, name), unbound), "on self": unbound}
        else:
            found[name] = "attribute"
    facts = {"bases": {base.__name__: True for base in bases}, "members": found}
    facts["fields"] = {name: i for i, name in enumerate(public(ordered))}
    # Callers unpack a tuple, so it cannot grow.
    return facts | ({"length": len(fields)} if tuple in bases else {})


def shape_of(document):
    """The keys of a JSON document, and the kinds of their values."""
    if isinstance(document, dict):
        return {key: shape_of(value) for key, value in document.items()}
    if isinstance(document, list):
        return {"each": shape_of(document[0])} if document else {}
    return {bool: "boolean", str: "text", int: "number", float: "number"}.get(type(document))


def command(*arguments):
    """The status and the output of `python -m jaxcis`, run here to share compiled code."""
    settings = {name: x for name, x in jax.config.values.items() if "cache" in name}
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as out,
        contextlib.redirect_stdout(out),
        mock.patch.object(sys, "argv", ["jaxcis", *map(str, arguments)]),
    ):
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("jaxcis", run_name="__main__")
        for name, value in settings.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
        out.seek(0)
        return stop.value.code or 0, re.sub(r"\x1b\[[\d;]*m", "", out.read())


def printed_json(*arguments):
    status, out = command(*arguments, "--json")
    assert status == 0
    return json.loads(out)


@functools.cache
def experiment():
    """What the release's config prints, and the files that it leaves."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = printed_json("run", CONFIG, "--quick")
        return found, sorted(path.as_posix() for path in Path().glob("*/*"))


# The parts of the snapshot


def names():
    modules = [importlib.import_module(f"jaxcis{name}") for name in MODULES]
    found = {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in module.__all__
    }
    return found | {"jaxcis.__version__": describe(cis.__version__)}


def results():
    """The types that only calls return. Other tests compile the same fit."""
    key = jax.random.key(0)
    fit = cis.fit(cis.models.cir, cis.read_data("treasury", dt="1/12"), key=key)
    found = {
        "compare": cis.compare([fit, fit]),
        "diagnostics": fit.log_likelihood.diagnostics,
        "euler": fit.euler(),
        "forecast": fit.forecast(1.0),
        "lr_test": fit.lr_test(dataclasses.replace(fit, names=fit.names[:1])),
        "profile": fit.profile("sigma", [0.45]),
        "residuals": fit.residuals(),
        "surprises": fit.surprises(1),
        "Posterior": cis.bayes.Posterior(cis.models.brownian, 1.0, [0.0, 1, 3, 2], key=key),
    }
    found |= {f"{name} rows": found[name].rows[0] for name in ("compare", "surprises")}
    return {name: members(result) for name, result in found.items()}


def parameters():
    """Those of each built-in model, for each dimension that it takes up to 3."""
    found = {name: {} for name in cis.models.__all__}
    for dim in (1, 2, 3):
        x = np.random.default_rng(0).uniform(0.3, 0.7, (51, dim))
        for name in found:
            with contextlib.suppress(ValueError):
                guess = getattr(cis.models, name).guess(x[:-1], x[1:], np.ones(50))
                found[name][f"{dim}-D"] = [f"{k}{[*np.shape(v)] or ''}" for k, v in guess.items()]
    return found


def flags():
    document, texts = json.loads(FIT.read_text()), {}
    with tempfile.TemporaryDirectory() as folder:
        for bit in (1 << i for i in range(len(FAULTS))):
            document["state"]["diagnostics"]["flags"] = bit
            (path := Path(folder, "fit.json")).write_text(json.dumps(document))
            estimate = cis.Fit.load(path).log_likelihood
            assert estimate.diagnostics.flags == bit and not estimate.ok
            texts[str(bit)] = " ".join(estimate.warnings)
    return {words: {bit: True for bit in texts if words in texts[bit]} for words in FAULTS}


def options():
    found = {}
    for words in ((), *((name,) for name in COMMANDS)):
        status, text = command(*words, "--help")
        assert status == 0
        # The flags are those that open a line of the help, in whatever frame it is drawn.
        rows = re.findall(r"^[^\w-]*(-[\w-]+(?:[ ,]+-[\w-]+)*)", text, re.M)
        found[" ".join(["jaxcis", *words])] = {
            # A flag that takes a value swallows the --help after it.
            flag: "switch" if command(*words, flag, "--help")[0] == 0 else "takes a value"
            for flag in re.findall(r"--?[a-z][\w-]*", " ".join(rows))
        }
    return found


def documents():
    series = ("treasury", "--dt", "1/12", "--model")
    with tempfile.TemporaryDirectory() as folder:
        found = {"fit": printed_json("fit", *series, "ou", "--output", Path(folder, "fit.json"))}
        found["saved fit"] = json.loads(Path(folder, "fit.json").read_text())
    # Only `Fit.load` reads this.
    del found["saved fit"]["state"]
    found["compare"] = printed_json("compare", *series, "ou,cir")
    found["models"] = printed_json("models")["cir"]
    return shape_of(found | {"run": experiment()[0]})


PARTS = (names, results, parameters, flags, options, documents)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_nothing_that_was_released_is_broken(part):
    released = json.loads(SNAPSHOT.read_text())[part.__name__]
    found = breaks(released, part())
    assert released and not found, "\n".join(found)


def test_the_installed_command_is_the_same_program(capsys, monkeypatch):
    project = tomllib.loads((DATA.parents[1] / "pyproject.toml").read_text())["project"]
    monkeypatch.setattr(sys, "argv", ["jaxcis", "--version"])
    with pytest.raises(SystemExit) as stop:
        sys.exit(pkgutil.resolve_name(project["scripts"]["jaxcis"])())
    found = (stop.value.code or 0, capsys.readouterr().out)
    assert found == command("--version") == (0, f"jaxcis {cis.__version__}\n")


def test_the_released_fit_keeps_every_figure(tmp_path):
    document, fit = json.loads(FIT.read_text()), cis.Fit.load(FIT)
    for name in ("params", "stderr", "mc_error", "robust_stderr", "aic", "bic", "num_observations"):
        assert getattr(fit, name) == pytest.approx(document[name], rel=1e-12, abs=0)
    assert (fit.names, fit.converged, fit.warnings) == (("mu", "sigma"), True, ())
    assert fit.covariance.tolist() == document["covariance"]
    for name, ends in document["intervals"].items():
        assert fit.intervals()[name] == pytest.approx(ends)
    estimate = fit.log_likelihood
    assert estimate.value == document["log_likelihood"] and estimate.ok
    assert estimate.stderr == document["log_likelihood_stderr"]
    assert estimate.diagnostics._asdict() == document["state"]["diagnostics"]
    assert (estimate.num_points, estimate.num_paths) == (186338, 1024)
    assert estimate.method == cis.Midpoint(1, 4 / 3, 1.0)
    assert document["equation"] in fit.summary() and document["data"] in fit.summary()
    assert fit.surprises(1).rows[0].label == "2019-08-30"
    fit.save(tmp_path / "again.json")
    assert cis.Fit.load(tmp_path / "again.json").summary() == fit.summary()


@pytest.mark.slow
def test_the_released_fit_answers_every_question():
    fit, values = cis.Fit.load(FIT), cis.read_data("treasury").values[-40:]
    moves = np.diff(values)
    # Brownian motion's estimates are the mean and the variance of the increments.
    mu, sigma = 12 * moves.mean(), np.sqrt(12) * moves.std()
    assert fit.params == pytest.approx({"mu": mu, "sigma": sigma}, rel=1e-3)
    assert fit.euler().params == pytest.approx(fit.params, rel=1e-3)
    deviance = 39 * np.log(np.mean((moves - 0.5 / 12) ** 2) / moves.var())
    assert fit.profile("mu", [0.5]).deviance[-1] == pytest.approx(deviance, abs=0.01)
    residuals, forecast = fit.residuals(), fit.forecast(1.0)
    assert residuals.mc_error.max() <= 0.02 and forecast.mc_error.max() < 0.02
    scores = (moves - moves.mean()) / moves.std()
    assert np.all(np.abs(residuals.normal - scores) < 4.5 * residuals.mc_error)
    quantiles = values[-1] + mu + sigma * jax.scipy.special.ndtri(forecast.probabilities)
    assert np.all(np.abs(forecast.quantiles - quantiles) < 4.5 * forecast.mc_error)


@pytest.mark.slow
def test_a_saved_fit_with_hidden_states_opens_whole():
    """`jaxcis fit nile --model brownian --fix mu=0 --noise normal` wrote it, in format 2."""
    document, fit = (
        json.loads((DATA / "fit_v2.json").read_text()),
        cis.Fit.load(DATA / "fit_v2.json"),
    )
    assert document["format_version"] == 2 and fit.converged
    for name in ("params", "stderr", "mc_error", "robust_stderr", "aic", "bic", "num_observations"):
        assert getattr(fit, name) == pytest.approx(document[name], rel=1e-12, abs=0)
    assert fit.log_likelihood.value == document["log_likelihood"]
    # Under a flat prior the smoothed errors of a random walk's observations add up to zero.
    assert fit.states().smoothed.mean.mean() == pytest.approx(
        cis.read_data("nile").values.mean(), abs=0.1
    )


def test_the_released_config_runs_with_every_setting():
    (found, files), given = experiment(), tomllib.loads(CONFIG.read_text())
    given |= given.pop("quick")
    assert (found["seed"], found["warnings"]) == (7, [])
    methods = zip(given.pop("methods"), found["config"]["methods"], strict=True)
    assert [breaks(*pair) for pair in ((given, found["config"]), *methods)] == [[]] * 3
    assert [row["paths"] for row in found["rows"]] == [300] * 5 + [1200] * 5
    assert files == ["results/config_v1-quick.json", "results/config_v1-quick.png"]


# The check itself


def record(*fields, **members):
    fields = [(each[0], object, each[1]) if isinstance(each, tuple) else each for each in fields]
    return dataclasses.make_dataclass("Record", fields, namespace=members)


FUNCTION = lambda a, b=1, *, c, d=2: None  # noqa: E731
METHODS = {"size": property(len), "scale": lambda self, by=1: None}
RECORD = record("a", ("b", 1), ("_c", 0), **METHODS)
PAIR = namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (FUNCTION, lambda a, b=1, e=0, *, d=2, c, f=0: None),
        (FUNCTION, lambda a=0, b=1, c=0, *, d=2: None),
        (RECORD, record("a", ("b", 1), ("new", 0), ("_other", 0), **METHODS, more=lambda self: 0)),
        (RECORD, record("a", ("b", 1), ("size", 0), scale=lambda self, by=1, *, to=0: None)),
        (record("a", "_b"), record("a", "_c", "_d")),
    ],
)
def test_growth_is_accepted(old, new):
    assert breaks({"x": describe(old)}, {"x": describe(new), "y": describe(new)}) == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (FUNCTION, lambda z, b=1, *, c, d=2: None, "call a is gone"),
        (FUNCTION, lambda a, b=1, *, c: None, "call d is gone"),
        (FUNCTION, lambda a, e=0, b=1, *, c, d=2: None, "b position was 1 and is 2"),
        (FUNCTION, lambda a, *, b=1, c, d=2: None, "b position is gone"),
        (FUNCTION, lambda a, /, b=1, *, c, d=2: None, "a keyword is gone"),
        (FUNCTION, lambda a, b=2, *, c, d=2: None, "b default was '1' and is '2'"),
        (FUNCTION, lambda a, b, *, c, d=2: None, "b default is gone"),
        (FUNCTION, lambda a, b=1, *, c, d=2, e: None, "(required) was"),
        (FUNCTION, 1.0, "and is 'float'"),
        (lambda **more: None, lambda: None, "** is gone"),
        (RECORD, record("a", **METHODS), "members b is gone"),
        (RECORD, record("a", ("new", 0), ("b", 1), **METHODS), "fields b was 1 and is 2"),
        (RECORD, record("a", ("_c", 0), ("b", 1), **METHODS), "b position was 1 and is 2"),
        (record("a"), record("a", "_b"), "call is gone"),
        (RECORD, record("a", ("b", 1), scale=METHODS["scale"]), "members size is gone"),
        (RECORD, record("a", ("b", 1), **METHODS | {"size": lambda self: 0}), "size was"),
        (RECORD, record("a", ("b", 1), **METHODS | {"scale": lambda self: 0}), "by is gone"),
        (PAIR, namedtuple("Pair", "a b c", defaults=[0]), "length was 2 and is 3"),
        (PAIR, record("a", "b"), "tuple is gone"),
        (cis.AccuracyWarning, RuntimeWarning, "UserWarning is gone"),
    ],
)
def test_a_break_is_named(old, new, message):
    assert message in "\n".join(breaks(describe(old), describe(new)))


def test_a_key_of_a_document_may_be_added_but_not_lost_or_retyped():
    old = shape_of({"rows": [{"a": 1}], "b": "x"})
    assert breaks(old, shape_of({"rows": [{"a": 0.5, "new": 1}], "b": "y", "c": None})) == []
    assert breaks(old, shape_of({"rows": [{"a": "1"}]})) == [
        "rows each a was 'number' and is 'text'",
        "b is gone",
    ]


def layout(node, indent=""):
    """JSON with a line for each entry that is short."""
    if not isinstance(node, dict) or len(json.dumps(node)) < 90:
        return json.dumps(node)
    lines = [f"{indent} {json.dumps(key)}: {layout(x, indent + ' ')}" for key, x in node.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(layout({part.__name__: part() for part in PARTS}))
