"""Every public callable documents its arguments and its result, with an example that runs."""

import dataclasses
import doctest
import importlib
import inspect
import re
import warnings
from pathlib import Path

import pytest

import jaxcis as cis
from jaxcis._common import cache

PACKAGE = Path(cis.__file__).parent
MODULES = (cis, cis.baselines, cis.bayes, cis.paper, cis.plot, cis.results)
# Users receive these and never construct them, so only their methods need examples.
RETURNED = {cis.Estimate, cis.Fit, cis.bayes.Draws, cis.paper.Samples}
RETURNED |= {getattr(cis.results, name) for name in cis.results.__all__}
SECTIONS = ("Args", "Attributes", "Returns", "Raises", "Warns", "Example")


def public(names):
    return [name for name in names if not name.startswith("_")]


def members(cls):
    """The methods and properties that the package gives a class, the inherited ones included."""
    for base in cls.__mro__:
        for name in public(vars(base)) if base.__module__.startswith("jaxcis") else ():
            member = getattr(cls, name)
            if inspect.isfunction(member) or isinstance(member, property):
                yield name, member


def surface():
    for module in MODULES:
        for name in module.__all__:
            thing, title = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.ismodule(thing):
                yield title, thing
            if inspect.isclass(thing):
                yield from ((f"{title}.{name}", member) for name, member in members(thing))


SURFACE = dict(surface())
CALLABLES = {name: thing for name, thing in SURFACE.items() if callable(thing)}


def sections(thing):
    """The text under each heading of a docstring. Unlike `getdoc`, this inherits nothing."""
    parts = re.split(r"^(\w+):$", inspect.cleandoc(thing.__doc__ or ""), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(text):
    return re.findall(r"^    (\w+): \S", text, re.M)


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return []
    if dataclasses.is_dataclass(thing):
        return public(field.name for field in dataclasses.fields(thing))
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def test_the_surface_holds_every_kind_of_name():
    kinds = ("density", "SDE", "Fit.load", "Fit.aic", "bayes.Draws.summary", "results.Surprise")
    assert {f"jaxcis.{name}" for name in kinds} <= set(SURFACE)


@pytest.mark.parametrize("name", SURFACE)
def test_a_docstring_opens_with_a_sentence_and_has_well_formed_sections(name):
    assert (SURFACE[name].__doc__ or "").split("\n")[0].endswith(".")
    for heading, text in sections(SURFACE[name]).items():
        assert heading in SECTIONS
        assert text.strip() and not re.search(r"^ {0,3}\S", text, re.M)
        if heading not in ("Returns", "Example"):
            assert len(entries(text)) == len(re.findall(r"^ {4,7}\S", text, re.M))


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_is_documented_in_order(name):
    thing, found = CALLABLES[name], sections(CALLABLES[name])
    heading = "Attributes" if inspect.isclass(thing) and "Args" not in found else "Args"
    assert entries(found.get(heading, "")) == arguments(thing)


@pytest.mark.parametrize("name", [n for n in CALLABLES if not inspect.isclass(CALLABLES[n])])
def test_every_result_is_documented(name):
    returns = inspect.signature(CALLABLES[name]).return_annotation not in (None, "None")
    assert ("Returns" in sections(CALLABLES[name])) == returns


@pytest.mark.parametrize("name", [n for n in CALLABLES if CALLABLES[n] not in RETURNED])
def test_every_callable_has_an_example_that_uses_it(name):
    examples = doctest.DocTestParser().get_examples(sections(CALLABLES[name]).get("Example", ""))
    assert re.search(rf"\.{name.rpartition('.')[2]}\b", "".join(each.source for each in examples))
    assert any(each.want for each in examples)


def test_the_catalogue_has_an_example():
    assert ">>> " in sections(cis.models)["Example"]


def module_at(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return importlib.import_module(".".join(parts).removesuffix(".__init__"))


@pytest.mark.slow
def test_docstring_examples_run(tmp_path, monkeypatch):
    """They run as one test, so that they share their compilations."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    # An example must not change how the other tests keep their compiled code.
    monkeypatch.setattr(cache, "configure", lambda enabled: None)
    runner, failures, written = doctest.DocTestRunner(verbose=False), [], 0
    for path in sorted(PACKAGE.rglob("*.py")):
        prompts = len(re.findall(r"^ *>>> ", path.read_text("utf-8"), re.M))
        written += prompts
        # Each example starts with no names, as it does for a user who copies it.
        for test in doctest.DocTestFinder().find(module_at(path), globs={}) if prompts else ():
            with warnings.catch_warnings():
                warnings.simplefilter("error", cis.AccuracyWarning)
                runner.run(test, out=failures.append)
            pyplot.close("all")
    if failures:
        pytest.fail("".join(failures), pytrace=False)
    # The count shows an example that doctest cannot reach, as in a nested function.
    assert runner.tries == written > 0
    assert list(tmp_path.iterdir()) == []
