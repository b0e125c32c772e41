import copy
import dataclasses
import json
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from treasury import DATA, fitted

import jaxcis as cis

FIXTURE = Path(__file__).parent / "data" / "fit_v1.json"


def test_a_loaded_fit_is_the_fit_that_was_saved(tmp_path):
    fit, path = fitted("ou"), tmp_path / "fit.json"
    fit.save(path)
    loaded = cis.Fit.load(path)
    assert loaded.summary() == fit.summary() and repr(loaded.log_likelihood) == repr(
        fit.log_likelihood
    )
    assert (loaded.params, loaded.stderr, loaded.mc_error) == (fit.params, fit.stderr, fit.mc_error)
    assert loaded.surprises().rows == fit.surprises().rows
    a, b = (each.profile("sigma", [1.1]).log_likelihood for each in (loaded, fit))
    np.testing.assert_array_equal(a, b)
    assert len(cis.compare([loaded, fitted("cir")]).rows) == 2
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == path.read_bytes()
    assert json.loads(path.read_text())["versions"]["jax"] == jax.__version__


def test_a_model_of_ones_own_must_be_passed_and_must_be_the_same(tmp_path):
    fit, path = fitted("ou"), tmp_path / "fit.json"
    own = dataclasses.replace(cis.models.ou, name="cir")
    dataclasses.replace(fit, _state=dataclasses.replace(fit._state, sde=own)).save(path)
    bare = cis.Fit.load(path)
    assert bare.intervals() == fit.intervals()
    for question in (bare.residuals, bare.euler, bare.surprises, lambda: bare.profile("sigma")):
        with pytest.raises(ValueError, match=r"Fit.load\(path, sde\)"):
            question()
    assert cis.Fit.load(path, own).surprises().rows == fit.surprises().rows
    for other in (cis.models.cir, cis.models.gbm, cis.models.heston):
        with pytest.raises(ValueError, match="another model"):
            cis.Fit.load(path, other)


def test_errors_that_do_not_exist_survive_strict_json(tmp_path):
    covariance = np.array([[np.inf, np.nan, np.nan], [np.nan, 2, 0], [np.nan, 0, 3]])
    dataclasses.replace(fitted("ou"), covariance=covariance).save(tmp_path / "fit.json")
    document = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert document["stderr"]["kappa"] is None
    np.testing.assert_array_equal(cis.Fit.load(tmp_path / "fit.json").covariance, covariance)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:900], "cut short"),
        (lambda text: "", "not JSON"),
        (lambda text: "date,value\n1,2\n", "not JSON"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: '{"params": {}}', "not a saved jaxcis fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "Upgrade"),
        (lambda text: text.replace('"covariance"', '"other"'), "lacks 'covariance'"),
        (lambda text: text.replace('"dt": [', '"dt": [1, '), "shape"),
    ],
)
def test_bad_files_are_named_for_what_they_are(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(ValueError, match=message):
        cis.Fit.load(tmp_path / "fit.json")


def test_any_damaged_entry_gives_a_value_error_or_a_fit_that_displays(tmp_path):
    document, path, refused = json.loads(FIXTURE.read_text()), tmp_path / "fit.json", 0

    def places(node, trail):
        for name, child in node.items() if isinstance(node, dict) else ():
            yield (*trail, name)
            yield from places(child, (*trail, name))

    for *trail, name in places(document, ()):
        for junk in (None, "os.system", [], -1, {"a": 1}):
            node = damaged = copy.deepcopy(document)
            for step in trail:
                node = node[step]
            node[name] = junk
            path.write_text(json.dumps(damaged))
            try:
                fit = cis.Fit.load(path)
            except ValueError as error:
                refused += 1
                assert "fit.json" in str(error)
            else:
                assert "sigma" in fit._repr_html_()
    assert refused > 200


def changed(tmp_path, changes):
    """The fixture with these entries replaced, and with no model, so that nothing is compiled."""
    document = json.loads(FIXTURE.read_text())
    for place, value in ({"state.built_in": None} | changes).items():
        *trail, name = place.split(".")
        node = document
        for step in trail:
            node = node[step]
        node[name] = value
    (path := tmp_path / "fit.json").write_text(json.dumps(document))
    return path


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        ("converged", 1, ["converged must be true or false; got 1."]),
        ("model", ["\x1b"], ["model must be text; got ['\\x1b']."]),
        ("params", {"mu": 1}, ["params must be an object with a number", "lacks 'sigma'"]),
        ("transitions.dt", [1] * 38 + [-2], ["transitions.dt must be positive", "holds -2"]),
        ("transitions.t0", [1] * 38 + ["\x1b"], ["transitions.t0 must be finite", "'\\x1b')"]),
        ("transitions.y", [[1, 2]] * 39, ["transitions.y must be", "(39, 2), not (39, 1)"]),
        ("state.diagnostics", {}, ["lacks 'state.diagnostics.pareto_k'"]),
        ("key.impl", "threefry", ["key must be", "threefry2x32"]),
    ],
)
def test_a_damaged_entry_is_named_with_what_belongs_there(tmp_path, place, value, words):
    with pytest.raises(ValueError, match="fit.json.*Save the fit again") as caught:
        cis.Fit.load(changed(tmp_path, {place: value}))
    assert [each for each in words if each not in str(caught.value)] == []


def test_a_fit_that_failed_on_a_panel_loads(tmp_path):
    failed = {"converged": False, "log_likelihood": None, "covariance": [[None, None], [None, 1]]}
    panel = {"transitions.series": [0] * 20 + [1] * 19, "transitions.series_names": ["a", "b"]}
    # A file's name that is not UTF-8 reaches the description as a lone surrogate.
    rest = {"data": "\udcff.csv", "key": {"impl": "rbg", "data": [1, 2, 3, 4]}, "later": 1}
    fit = cis.Fit.load(changed(tmp_path, failed | panel | rest))
    assert not fit.converged and np.isnan(fit.log_likelihood.value)
    assert fit.stderr == {"mu": np.inf, "sigma": 1}
    assert fit._state.data.label(38) == "2021-03-31 (b)"
    assert str(jax.random.key_impl(fit._state.key)) == "rbg"


@pytest.mark.parametrize("shape", [[10**7], [10**10, 10**10], [0, 10**7], [1e300]])
def test_a_claimed_shape_takes_no_memory(tmp_path, shape):
    cis.Fit.load(changed(tmp_path, {}))
    leaves = [["mu", ["array", []]], ["sigma", ["array", []]], ["more", ["array", shape]]]
    path = changed(tmp_path, {"state.layout": ["dict", leaves]})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="state.layout must be"):
            cis.Fit.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_saved_again_by_an_editor(tmp_path, encoding):
    text = json.dumps(json.loads(FIXTURE.read_text()), indent=4, sort_keys=True)
    (tmp_path / "fit.json").write_text(text, encoding, newline="\r\n")
    assert cis.Fit.load(tmp_path / "fit.json").summary() == cis.Fit.load(FIXTURE).summary()


class Own(NamedTuple):
    drift: dict
    sigma: float


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Own, lambda *each: each])
def test_pytrees_come_back_in_their_form(tmp_path, kind):
    sde = cis.SDE(lambda t, x, p: p[0]["w"][0] - p[0]["w"][1] * x, lambda t, x, p: p[1])
    init = kind({"w": np.array([0.3, 0.1])}, 1.0)
    fit = cis.fit(sde, DATA, init=init, key=jax.random.key(1))
    fit.save(path := tmp_path / "fit.json")
    loaded = cis.Fit.load(path, sde, like=init if kind is Own else None)
    assert jax.tree.structure(loaded.params) == jax.tree.structure(init)
    np.testing.assert_array_equal(loaded.params[0]["w"], fit.params[0]["w"])
    assert loaded.euler().params == fit.euler().params
    assert cis.Fit.load(path).summary() == fit.summary()
