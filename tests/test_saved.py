import copy
import dataclasses
import json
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
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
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
