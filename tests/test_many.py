"""Many fits at once, from Python and from the command line, and the bootstrap."""

import csv
import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcis as cis
from jaxcis._cli.main import execute
from jaxcis._common import cache

KEY = jax.random.key(0)
OU, RATES = cis.models.ou, cis.read_data("treasury", dt="1/12").values
ERAS = {"early": RATES[:150], "middle": RATES[150:450], "late": RATES[450:]}


def ou_series(count, length, dt, kappa, seed):
    """From the stationary law, about zero and with σ = 1."""
    rng, keep = np.random.default_rng(seed), np.exp(-kappa * dt)
    x = rng.normal(size=(length, count)) / np.sqrt(2 * kappa)
    for i in range(1, length):
        x[i] = keep * x[i - 1] + np.sqrt(1 - keep**2) * x[i]
    return x.T


def ou_maximum(x, dt):
    """The estimates in closed form, from the regression of each value on the last."""
    keep, level = np.polyfit(x[:-1], x[1:], 1)
    kappa, variance = -np.log(keep) / dt, np.var(x[1:] - keep * x[:-1])
    return kappa, level / (1 - keep), np.sqrt(variance * 2 * kappa / (1 - keep**2))


def assert_like_single_fits(sde, found, series, **options):
    for i, values in enumerate(series):
        alone = cis.fit(sde, 1 / 12, values, key=KEY, **options)
        assert found.converged[i] and found.num_observations[i] == alone.num_observations
        for name, error in alone.stderr.items():
            assert abs(found.params[name][i] - alone.params[name]) <= 0.1 * error
            assert found.stderr[name][i] == pytest.approx(error, rel=0.02)
            assert found.mc_error[name][i] <= 0.03 * error
        noise = np.hypot(found.log_likelihood_stderr[i], alone.log_likelihood.stderr)
        assert abs(found.log_likelihood[i] - alone.log_likelihood.value) < 4.5 * noise + 1e-3 < 0.3


def test_series_of_unequal_length_reach_their_closed_form_maxima():
    series = [x[: 40 + 7 * i] for i, x in enumerate(ou_series(30, 250, 0.1, 1.0, 0))]
    found = cis.fit_many(OU, 0.1, series, key=KEY)
    assert found.converged.all() and not found.warnings and found.covariance.shape == (30, 3, 3)
    expected = np.array([ou_maximum(x, 0.1) for x in series]).T
    for name, truth in zip(("kappa", "theta", "sigma"), expected, strict=True):
        np.testing.assert_array_less(abs(found.params[name] - truth), 0.01 * found.stderr[name])


@pytest.mark.slow
def test_a_model_that_needs_paths_gets_what_each_fit_alone_would():
    found = cis.fit_many(cis.models.ckls, 1 / 12, ERAS, key=KEY)
    assert found.series == tuple(ERAS)
    assert_like_single_fits(cis.models.ckls, found, ERAS.values())


def test_a_parameter_is_held_for_all_or_at_each_series_own_guess():
    for fixed in ({"theta": 5.0}, ["sigma"]):
        found = cis.fit_many(OU, 1 / 12, ERAS, key=KEY, fixed=fixed)
        assert len(found.names) == 2
        assert_like_single_fits(OU, found, ERAS.values(), fixed=fixed)


def test_a_bad_series_gets_its_reason_and_spoils_no_other():
    bad = {
        "constant": np.ones(50),
        "too few": RATES[:3],
        "at least two": np.full(9, np.nan),
        "infinite": np.append(RATES[:50], np.inf),
        "support": RATES[:50] - 4,
        "coordinate": np.stack([RATES[:50], RATES[50:100]], 1),
    }
    alone = cis.fit_many(cis.models.cir, 1 / 12, ERAS, key=KEY)
    with pytest.warns(cis.AccuracyWarning, match="6 of 9 fits did not converge. Series constant"):
        found = cis.fit_many(cis.models.cir, 1 / 12, bad | ERAS, key=KEY)
    assert found.converged.tolist() == [False] * 6 + [True] * 3
    causes = ["constant", "more transitions", "at least two", "infinite", "support", "coordinate"]
    for cause, (message,) in zip(causes, found.messages, strict=False):
        assert cause in message
    assert np.isnan(found.params["kappa"][:6]).all()
    np.testing.assert_allclose(found.params["kappa"][6:], alone.params["kappa"], rtol=1e-9)
    assert "Series constant: The series is constant" in found.summary()


@pytest.mark.slow
def test_a_series_without_a_regular_maximum_gets_the_verdict_of_its_own_fit():
    held = cis.SDE(OU.drift, OU.diffusion, constraints={"kappa": (0, 1), "sigma": "positive"})
    series = [ou_series(1, 400, 0.5, kappa, 1)[0] for kappa in (0.3, 3.0)]
    with pytest.warns(cis.AccuracyWarning, match="At the bound of its constraint: kappa"):
        found = cis.fit_many(
            held, 0.5, series, key=KEY, init={"kappa": 0.5, "theta": 0, "sigma": 2}
        )
    assert found.converged.tolist() == [True, False] and found.params["kappa"][1] > 0.999
    assert found.params["kappa"][0] == pytest.approx(ou_maximum(series[0], 0.5)[0], rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxcis.AccuracyWarning")
@pytest.mark.slow
def test_a_guess_outside_the_constraints_is_no_start_and_a_bad_column_is_alone():
    held = dataclasses.replace(OU, constraints={"kappa": (0.5, np.inf), "sigma": "positive"})
    table = ou_series(5, 200, 1.0, 0.1, 0).T
    table[7, 4] = np.inf
    found = cis.fit_many(
        held, 1.0, table, key=KEY, columns=True, init={"kappa": 1, "theta": 0, "sigma": 1}
    )
    assert not found.converged.any() and np.all(found.params["kappa"][:4] >= 0.5)
    assert "At the bound" in " ".join(found.messages[0]) and "infinite" in found.messages[4][0]


def test_tables_panels_and_lists_name_their_series_and_agree():
    x, times = ou_series(2, 120, 0.1, 1.0, 2), 0.1 * np.arange(120)
    listed = cis.fit_many(OU, [times, times[:90]], [x[0], x[1, :90]], key=KEY)
    frame = pd.DataFrame({"a": x[0], "b": np.where(np.arange(120) < 90, x[1], np.nan)}, times)
    panel = cis.Data(
        np.r_[times, times[:90]], np.r_[x[0], x[1, :90]], np.repeat(["a", "b"], [120, 90])
    )
    columns = {name: frame[name] for name in frame}
    for given, options in ((frame, {"columns": True}), (panel, {}), (columns, {})):
        found = cis.fit_many(OU, given, key=KEY, **options)
        assert found.series == ("a", "b") and found.num_observations.tolist() == [120, 90]
        np.testing.assert_allclose(found.log_likelihood, listed.log_likelihood, rtol=1e-9)
    assert pd.DataFrame(listed.table())["sigma_stderr"].tolist() == listed.stderr["sigma"].tolist()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0.1, []), {}, "no series"),
        ((0.1, np.ones((9, 3))), {}, "columns=True"),
        (([[0, 1]], [[1, 2], [2, 3]]), {}, "times needs one for each"),
        ((0.1, [RATES, RATES]), {"columns": True}, "takes one table"),
        ((0.1, [RATES, RATES]), {"columns": ["a"]}, "True or False"),
        ((0.1, [RATES, RATES]), {"fixed": ["speed"]}, "No series could be fitted.*'speed'"),
    ],
)
def test_a_fault_of_the_whole_call_is_an_error(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        cis.fit_many(OU, *arguments, key=KEY, **options)


def test_the_command_line_fits_each_column_or_series(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cache, "configure", lambda enabled: None)
    x = ou_series(2, 100, 0.1, 1.0, 3)
    wide, long, table = (str(tmp_path / name) for name in ("wide.csv", "long.csv", "fits.csv"))
    # The two series have no row in common, and the third is of no use.
    rows = {"=1+1": np.r_[x[0], x[1] * np.nan], "b": np.r_[x[0] * np.nan, x[1]], "c": 1.0}
    pd.DataFrame({"time": 0.1 * np.arange(200)} | rows).to_csv(wide, index=False)
    common = ["--model", "ou", "--json", "--init", "theta=0"]
    assert execute(["fit", wide, "--each", "column", "--output", table, *common]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [row["converged"] for row in found["fits"]] == [True, True, False]
    assert found["fits"][2]["params"]["kappa"] is None and not found["converged"]
    with open(table, newline="") as file:
        written = list(csv.DictReader(file))
    assert [row["series"] for row in written] == ["'=1+1", "b", "c"] and not written[2]["kappa"]
    assert float(written[1]["kappa"]) == pytest.approx(ou_maximum(x[1], 0.1)[0], rel=1e-3)

    names, times = np.tile(["a", "b"], 100), np.repeat(0.1 * np.arange(100), 2)
    pd.DataFrame({"time": times, "id": names, "value": x.T.ravel()}).to_csv(long, index=False)
    assert execute(["fit", long, "--each", "series", "--series", "id", *common]) == 0
    again = json.loads(capsys.readouterr().out)["fits"]
    assert again[0]["params"] == pytest.approx(found["fits"][0]["params"], rel=1e-6)
    assert execute(["fit", wide, "--each", "series", *common]) == 2
    assert "--each column" in capsys.readouterr().err


@pytest.mark.slow
def test_the_bootstrap_finds_the_known_bias_of_a_speed_of_reversion():
    x = ou_series(1, 400, 0.1, 0.5, 4)[0]
    fit = cis.fit(OU, 0.1, x, key=KEY)
    found, kappa = fit.bootstrap(), fit.params["kappa"]
    # Tang and Chen's first-order term, for a series that spans 39.9 units of time.
    expected = (5 / 2 + np.exp(0.1 * kappa) + np.exp(0.2 * kappa) / 2) / 39.9
    assert found.ok and found.samples.shape == (399, 3)
    assert abs(found.bias["kappa"] - expected) < 4.5 * found.mc_error["kappa"] < 0.6 * expected
    assert found.corrected["kappa"] == pytest.approx(kappa - found.bias["kappa"])
    assert found.stderr["sigma"] == pytest.approx(fit.stderr["sigma"], rel=0.16)
    assert np.mean(found.intervals()["kappa"]) < np.mean(fit.intervals()["kappa"])
    with pytest.raises(ValueError, match="at least 1999 samples"):
        found.intervals(0.999)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("kappa", [0.5, 1.25])
def test_the_bootstraps_intervals_cover_and_its_correction_removes_the_bias(kappa):
    """The series span 10 and 25 time scales."""
    truth, rows = {"kappa": kappa, "theta": 0.0, "sigma": 1.0}, []
    for i, x in enumerate(ou_series(300, 201, 0.1, kappa, 5)):
        fit = cis.fit(OU, 0.1, x, key=jax.random.key(i))
        found = fit.bootstrap(199)
        inside = [low < truth[name] < high for name, (low, high) in found.intervals().items()]
        rows.append([fit.params["kappa"], found.corrected["kappa"], *inside])
    (plain, corrected, *covered), error = np.mean(rows, 0), np.std(rows, 0)[1] / np.sqrt(300)
    print(f"kappa {kappa}: mean {plain:.3f}, corrected {corrected:.3f} ± {error:.3f}; {covered}")
    assert abs(corrected - kappa) < 4.5 * error < plain - kappa
    assert min(covered) > 0.87 and max(covered) < 0.99
