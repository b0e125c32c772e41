import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from treasury import REFERENCE

from jaxcis import baselines, models, paper
from jaxcis._cli.main import execute
from jaxcis._common import cache
from jaxcis._experiments import replicates
from jaxcis._experiments.config import read_config
from jaxcis._experiments.methods import ConfiguredMethod

CONFIGS = Path(__file__).parents[1] / "configs"
VERSION_1 = Path(__file__).parent / "data" / "config_v1.toml"
SMALL = """
format_version = 1
experiment = "spread"
model = "ou"
params = { kappa = 0.5, theta = 0, sigma = 1 }
x0 = 2
t = 1
truth = 1.2
paths = 10
replications = 10
[[methods]]
method = "CIS"
"""
CIS, T, TOP = 'method = "CIS"', "\nt = 1", "[[methods]]"


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # The command's cache would replace that of the test run.
    monkeypatch.setattr(cache, "configure", lambda enabled: None)
    return lambda *arguments: (execute(["run", *map(str, arguments)]), *capfd.readouterr())


def quick(run, path):
    status, out, err = run(path, "--quick", "--json")
    assert (status, err) == (0, "")
    found, saved = json.loads(out, parse_constant=pytest.fail), f"results/{path.stem}-quick"
    assert found == json.loads(Path(f"{saved}.json").read_text())
    assert Path(f"{saved}.png").read_bytes().startswith(b"\x89PNG")
    return found


def by_label(found, **where):
    return {row["label"]: row for row in found["rows"] if where.items() <= row.items()}


def assert_mean(row, bound, value=None):
    miss = np.subtract(row["mean"], row["truth"] if value is None else value)
    assert np.all(np.abs(miss) < 4.5 * np.array(row["mean_stderr"])), row
    assert max(row["mean_stderr"]) < bound, row


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("paths", "pathz", "unknown key 'pathz'. Did you mean 'paths'?"),
        ("paths = 10", 'paths = "10"', "paths must be a whole number from 2"),
        ("paths = 10", "paths = 10.0", "paths must be a whole number"),
        ("paths = 10", "", "paths is missing. Add it"),
        ("paths = 10", "paths = 10\nseed = true", "seed must be a whole number from 0"),
        ("paths = 10", "paths = ", "not valid TOML"),
        ("paths = 10", "paths =\xa010", "Correct 'paths =\\xa010'"),
        ("format_version = 1", "", "format_version is missing"),
        ("format_version = 1", "format_version = 2\nnew = 1", "Upgrade jaxcis"),
        ('"spread"', '"spred"', "unknown experiment 'spred'. Did you mean 'spread'?"),
        ('"spread"', '["spread"]', "unknown experiment"),
        ('"ou"', '"uo"', "Unknown model 'uo'"),
        ('"ou"', '"absent.py:model"', "Cannot read the model file"),
        ("kappa = 0.5", "kapa = 0.5", "needs params.kappa"),
        ("kappa = 0.5", "kappa = nan", "params.kappa must be a finite number"),
        ("kappa = 0.5", "kappa = [[1, 2], [3]]", "rows of equal length"),
        (T, "\nt = -1", "t must be a positive number"),
        (T, T + "\ny = [1, 2]", "y and x0 differ in length"),
        ("truth = 1.2", "truth = [1, 2]", "truth has shape (2,), not (1,)"),
        (CIS, 'method = "cis"', "method 1: unknown method 'cis'. Did you mean 'CIS'?"),
        (CIS, 'method = "GCIS"', "Give the end point y"),
        (CIS, CIS + "\nsteps = 4", "method 1: unknown key 'steps'"),
        (CIS, CIS + "\nmarginal = true", "Give stages too"),
        (CIS, CIS + "\nalpha = 2", "Method 'CIS': alpha must lie in (0, 1]"),
        (CIS, f"{CIS}\n{TOP}\n{CIS}", "two methods are called 'CIS'"),
        (TOP, "[methods]", "one or more [[methods]] tables"),
        (TOP, f"[quick]\npath = 3\n{TOP}", "with [quick]: unknown key 'path'"),
        (TOP, f'[quick]\nexperiment = "fit"\n{TOP}', "[quick] cannot change experiment"),
        (TOP, f'"\\u001b[2J" = 1\n{TOP}', "unknown key '\\x1b[2J'"),
    ],
)
def test_a_bad_config_gets_one_message_and_writes_nothing(run, old, new, message):
    assert old in SMALL
    Path("bad.toml").write_text(SMALL.replace(old, new), "utf-8")
    status, out, err = run("bad.toml", "--json")
    assert (status, out) == (2, "")
    assert message in err and err.count("\n") == 1
    assert not Path("results").exists()


def test_missing_files_are_named(run):
    assert "Cannot read the config 'absent.toml'" in run("absent.toml")[2]
    Path("sub").mkdir()
    Path("sub/fit.toml").write_text(
        'format_version = 1\nexperiment = "fit"\nmodel = "ou"\ndata = "rates.csv"'
    )
    status, _, err = run("sub/fit.toml")
    assert status == 2 and str(Path("sub/rates.csv")) in err


def test_the_remedy_for_a_fit_names_the_key(run):
    Path("fit.toml").write_text(
        'format_version = 1\nexperiment = "fit"\nmodel = "ou"\ndata = "treasury"\ninit.mu = 1'
    )
    status, _, err = run("fit.toml")
    assert status == 2 and "'mu'" in err and "The key init names" in err and "--init" not in err


def test_outputs_are_refused_before_the_work(run):
    Path("taken").write_text("mine")
    status, _, err = run(VERSION_1, "--output", "taken")
    assert status == 2 and "Choose another --output" in err
    shutil.copy(VERSION_1, "own.json")
    status, _, err = run("own.json", "--output", ".")
    assert status == 2 and "also an input" in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "a.toml").write_text(VERSION_1.read_text(), encoding, newline="\r\n")
    assert read_config(path).settings == read_config(VERSION_1).settings


def test_a_version_1_config_runs(run):
    found = quick(run, VERSION_1)
    assert (found["format_version"], found["seed"], found["warnings"]) == (1, 7, [])
    assert found["config"]["paths"] == 300 and found["versions"]["jax"] == jax.__version__
    assert [row["paths"] for row in found["rows"]] == [300] * 5 + [1200] * 5
    for few, many in zip(found["rows"][:5], found["rows"][5:], strict=True):
        assert_mean(few, 0.015)
        assert_mean(many, 0.008)
        assert few["rmse"] / many["rmse"] == pytest.approx(2, rel=0.3)
        assert many["cost"] / few["cost"] == pytest.approx(4, rel=0.03)
    curve = np.polynomial.polynomial.polyval(1.25, found["growth"]["CIS"]["cubic"])
    assert curve == pytest.approx(many["rmse"], rel=0.1)

    status, out, _ = run(VERSION_1, "--quick", "--output", "deep/er")
    assert status == 0 and "\x1b" not in out and "[bold] \\x1b[31m" in out
    assert f"{many['rmse']:#.3g}" in out
    assert json.loads(Path("deep/er/config_v1-quick.json").read_text()) == found


def test_a_failed_figure_keeps_the_old_results(run, monkeypatch):
    def fail(draw, title, path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("jaxcis._experiments.figures.save", fail)
    Path("results").mkdir()
    (old := Path("results/config_v1-quick.json")).write_text("old")
    status, _, err = run(VERSION_1, "--quick")
    assert status == 2 and "No space left" in err
    assert list(Path("results").iterdir()) == [old] and old.read_text() == "old"


@pytest.mark.parametrize("sizes", [(1, 1), (3, 2), (7, 7), (4, 23)])
def test_each_path_is_dealt_to_one_repeat(sizes):
    units = np.random.default_rng(0).normal(size=(140, 2, 3))
    batches = iter(units.reshape(-1, 7, 2, 3))

    def draw(key):
        return replicates.Repeats(next(batches), np.ones((7, 2), int), np.eye(7, 2, dtype=bool))

    found = replicates._deal(draw, 7, np.array(sizes), 5, jax.random.key(0))
    own = units[: 5 * max(sizes)].reshape(5, -1, 2, 3)
    for j, size in enumerate(sizes):
        np.testing.assert_allclose(found.values[:, j], own[:, :size, j].mean(axis=1))
        assert np.all(found.points[:, j] == size)
    assert found.overruns[0, 0] == 1


def test_rates_are_in_the_time_of_the_model():
    def entrant(**table):
        return ConfiguredMethod("", models.ou, table)

    assert entrant(method="CIS", delta=3).method(4, 10, False) == paper.CIS(6)
    assert entrant(method="Wagner").method(16, 10, False) == baselines.Wagner(2)
    with pytest.warns(UserWarning, match="alpha = 1"):
        # A Poisson clock has delta × t events.
        paths = entrant(method="CIS", delta=2, alpha=1).paths(2, 5000, False)
    assert paths == pytest.approx(1000, rel=0.01)
    assert entrant(method="Euler").paths(1, 512, True) == 64
    assert entrant(method="Euler").method(1, 64, True) == baselines.Euler(8)


def test_every_shipped_config_is_valid_and_has_a_study_below():
    paths = sorted(CONFIGS.rglob("*.toml"))
    assert len(paths) >= 6
    for path in paths:
        assert read_config(path, quick=True).has_quick
        assert f"test_{path.stem.replace('-', '_')}" in globals()


@pytest.mark.slow
def test_sv_implementations(run):
    found = quick(run, CONFIGS / "paper/sv-implementations.toml")
    rows = by_label(found)
    assert_mean(rows["CIS"], 0.02)
    assert_mean(rows["CIS_opt"], 0.01)
    assert rows["CIS_opt"]["mad"] < 0.8 * rows["CIS"]["mad"]
    assert rows["CIS_nc"]["rmse"] > 3 * rows["CIS"]["rmse"]
    for label in ("CIS_con", "CIS_nc", "CIS_opt, equal cost"):
        assert rows[label]["cost"] == pytest.approx(rows["CIS"]["cost"], rel=0.03)
    assert any("infinite" in text for text in found["warnings"])


@pytest.mark.slow
def test_sv_wagner(run):
    rows = by_label(quick(run, CONFIGS / "paper/sv-wagner.toml"), t=2)
    assert_mean(rows["CIS"], 0.03)
    assert_mean(rows["WGR2"], 0.05)
    assert 0.5 < rows["WGR2"]["mad"] / rows["CIS"]["mad"] < 2
    assert rows["CIS"]["mad"] < rows["WGR1"]["mad"] < 0.3
    for row in rows.values():
        assert row["cost"] == pytest.approx(rows["CIS"]["cost"], rel=0.03)


@pytest.mark.slow
@pytest.mark.study
def test_sv_resampling(run):
    found = quick(run, CONFIGS / "paper/sv-resampling.toml")
    last = by_label(found, t=10)
    for row in found["rows"]:
        if row["label"] == "CIS-R2":
            assert_mean(row, 0.1)
    assert last["CIS-R2"]["rmse"] < 0.8 * last["CIS-R1"]["rmse"]
    assert last["CIS-R1"]["mad"] < last["CIS"]["mad"]
    assert 0.2 < found["growth"]["CIS-R2"]["power"] < 1.6


@pytest.mark.slow
def test_cir_weights(run):
    rows = quick(run, CONFIGS / "paper/cir-weights.toml")["rows"]
    for row in rows:
        assert abs(row["mean"] - 1) < 4.5 * row["sd"] / row["paths"] ** 0.5 < 0.04
    for each in (rows[:3], rows[3:]):
        assert 0 < each[0]["sd"] < each[1]["sd"] < each[2]["sd"]
    # At t = 1 the clocks have 1.3 and 3.3 events.
    assert [rows[i]["points_per_path"] for i in (2, 5)] == pytest.approx([2.3, 4.3], abs=0.07)


@pytest.mark.slow
def test_cir_table(run):
    rows = by_label(quick(run, CONFIGS / "paper/cir-table.toml"), budget=4096)
    printed = {"CIS (log)": 0.0640, "GCIS (log)": 0.0201, "GCIS (Lamperti)": 0.0093}
    for label, error in printed.items():
        assert_mean(rows[label], 0.15 * error)
        assert 1 / 1.5 < rows[label]["rmse"] / error < 1.5
    for label, mean in {"DG (log)": 0.6235, "DG (Lamperti)": 0.6248}.items():
        assert_mean(rows[label], 0.0006, mean)
    assert_mean(rows["Midpoint (log)"], 3e-5)
    assert all(row["cost"] == pytest.approx(4096, rel=0.03) for row in rows.values())


@pytest.mark.slow
def test_treasury(run):
    found = quick(run, CONFIGS / "treasury.toml")
    assert found["converged"] and found["num_observations"] == 711 and found["warnings"] == []
    solved = REFERENCE["ckls"]
    for name, error in solved["stderr"].items():
        assert found["params"][name] == pytest.approx(solved["params"][name], abs=0.1 * error)
        assert found["stderr"][name] == pytest.approx(error, rel=0.01)
    assert found["log_likelihood"] == pytest.approx(solved["log_likelihood"], abs=0.1)
