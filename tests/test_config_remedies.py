"""Doing what the message about a config says makes the config read."""

import re

import pytest

from jaxcis._experiments.config import read_config

SPREAD = """format_version = 1
experiment = "spread"
model = "ou"
x0 = 2
t = 1
truth = 1.2
paths = 10
replications = 20
[params]
kappa = 0.5
[[methods]]
method = "CIS"
"""
CIS = 'method = "CIS"\n'


def edited(text, *pairs):
    for old, new in pairs:
        assert text.count(old) == 1
        text = text.replace(old, new)
    return text


def spread(*pairs):
    return edited(SPREAD, *pairs)


def add(line):
    return "x0 =", f"{line}\nx0 ="


def drop(line):
    return f"{line}\n", ""


COST = spread(('"spread"', '"cost"'), ("paths = 10", "costs = [8, 16]"))
HORIZON = spread(('"spread"', '"horizon"'), ("\nt = 1", "\nt = [1, 2]"), ("1.2", "[3, 4]"))
WEIGHTS = edited(HORIZON, ("horizon", "weights"), drop("truth = [3, 4]"), drop("replications = 20"))
FIT = 'format_version = 1\nexperiment = "fit"\nmodel = "ou"\ndata = "treasury"\n'

# Each case has a config, words of its message, and the edits that those words ask for.
CASES = [
    (
        spread(drop("format_version = 1")),
        "Begin with format_version = 1.",
        [("experiment", "format_version = 1\nexperiment")],
    ),
    (spread(drop('experiment = "spread"')), "as one of 'spread'", [add('experiment = "spread"')]),
    (spread(drop("paths = 10")), "Add it as a whole number from 2", [add("paths = 2")]),
    (
        spread(drop('model = "ou"'), ("kappa", 'model = "ou"\nkappa')),
        "model is missing. Add it as non-empty text in quotes, above the first [table].",
        [drop('model = "ou"'), add('model = "ou"')],
    ),
    (spread(drop("[params]\nkappa = 0.5")), "Add it as a table.", [add("params = {}")]),
    (spread(drop(CIS[:-1])), "Add it as one of 'Midpoint'", [("]]", ']]\nmethod = "Midpoint"')]),
    (spread(("[[methods]]", "[methods]")), "[[methods]] tables", [("[methods]", "[[methods]]")]),
    (spread(("10", '"10"')), "without quotes; got '10'", [('"10"', "10")]),
    (spread(add("seed = true")), "a whole number from 0 to", [("true", "0")]),
    (spread(("0.5", "[[1, 2], [3]]")), "rows of equal length", [("[3]", "[3, 4]")]),
    (spread(add("y = [1, 2]")), "Give each 1 number(s).", [("[1, 2]", "[1]")]),
    (spread(("x0 = 2", "x0 = [2, 3]")), "Give the 2 mean(s) of the state.", [("1.2", "[1, 2]")]),
    (spread(("10", "\xa010")), "Correct 'paths = \\xa010'.", [("\xa0", "")]),
    (spread(('"CIS"', '"GCIS"')), "Give the end point y.", [add("y = 1")]),
    (spread(add("y = 1")) + "nodes = 3\n", "Remove it.", [drop("nodes = 3")]),
    (SPREAD + "marginal = true\n", "Give stages too.", [(CIS, f"{CIS}stages = 2\n")]),
    (SPREAD + f"[[methods]]\n{CIS}#", "Give each its own label.", [("#", 'label = "other"')]),
    (SPREAD + '[quick]\nexperiment = "fit"\n', "Remove it from", [drop('experiment = "fit"')]),
    (SPREAD + "[quick]\npaths = 1 #", "[quick]: paths must be a whole", [("1 #", "2")]),
    (edited(COST, ("20", "[20]")), "Give one number", [("[20]", "20")]),
    (edited(COST, ("20", "[20]")), "or one per cost.", [("[20]", "[20, 30]")]),
    (edited(COST, ("8, 16", "16, 8")), "an increasing list", [("16, 8", "8, 16")]),
    (edited(HORIZON, ("[3, 4]", "3")), "each of the 2 time(s) in t.", [("= 3", "= [3, 4]")]),
    (
        edited(HORIZON, add("growth = true")),
        "Give five or more times in t.",
        [("[1, 2]", "[1, 2, 3, 4, 5]"), ("[3, 4]", "[3, 4, 5, 6, 7]")],
    ),
    (edited(WEIGHTS, ("CIS", "Euler")), "Set method = 'CIS'.", [('"Euler"', "'CIS'")]),
    (FIT + 'date_order = "DMY"', "one of 'dmy', 'mdy', 'ymd'; got 'DMY'", [("DMY", "dmy")]),
    (FIT + 'init."\\u001b" = "1"', "init.\\x1b must be a finite number", [('"1"', "1")]),
]


@pytest.fixture
def complaint(tmp_path):
    """The message about a config, or None if it reads."""

    def read(text, encoding="utf-8"):
        (path := tmp_path / "a.toml").write_text(text, encoding)
        try:
            read_config(path)
        except ValueError as error:
            assert str(error).startswith(str(path))
            return str(error)

    return read


@pytest.mark.parametrize(("text", "words", "edits"), CASES, ids=[case[1] for case in CASES])
def test_the_remedy_works(complaint, text, words, edits):
    assert words in complaint(text)
    assert complaint(edited(text, *edits)) is None


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("paths", "pathz"), ("spread", "spred"), ("CIS", "cis"), ("alpha", "Alfa"), ("seed", "sed")],
)
def test_the_guess_works(complaint, right, wrong):
    text = edited(SPREAD + "alpha = 0.5\n[quick]\nseed = 1\n", (right, wrong))
    guess = re.search(r"Did you mean '(\w+)'\?", complaint(text))[1]
    assert complaint(edited(text, (wrong, guess))) is None


@pytest.mark.parametrize("text", [SPREAD, COST])
def test_the_keys_on_offer_are_known(complaint, text):
    offered = re.search(r"Choose from (.*)\.", complaint(text + "other = 1"))[1].split(", ")
    assert ("paths" in offered) == (text == SPREAD)
    assert [key for key in offered if "unknown" in (complaint(f"{text}{key} = 2") or "")] == []


def test_saving_as_utf_8_works(complaint):
    text = spread(add('title = "Café"'))
    assert "Save it as UTF-8." in complaint(text, "latin-1")
    assert complaint(text) is None
