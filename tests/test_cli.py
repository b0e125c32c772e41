import errno
import json
import os
import signal
import subprocess
import sys

import pytest
from reading import SAMPLES
from treasury import REFERENCE, fitted

import jaxcis as cis
from jaxcis._cli import fitting
from jaxcis._cli.main import execute
from jaxcis._common import cache

SERIES = ("treasury", "--dt", "1/12")
COMMAND = (sys.executable, "-m", "jaxcis")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions")


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # The command's cache would replace that of the test run.
    monkeypatch.setattr(cache, "configure", lambda enabled: None)
    return lambda *arguments: (execute(arguments), *capfd.readouterr())


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def assert_matches_reference(found):
    truth = REFERENCE[found["model"]]
    assert found["converged"] is True and found["num_observations"] == 711
    assert found["warnings"] == [] and list(found["params"]) == list(truth["params"])
    for name, error in truth["stderr"].items():
        assert abs(found["params"][name] - truth["params"][name]) < 0.1 * error
        assert found["stderr"][name] == pytest.approx(error, rel=0.01)
        assert found["mc_error"][name] < 0.03 * error
    assert found["log_likelihood_stderr"] < 0.03
    # The solver behind the figure for CKLS has an error of its own.
    margin = 4.5 * found["log_likelihood_stderr"] + 1e-5
    assert found["log_likelihood"] == pytest.approx(truth["log_likelihood"], abs=margin)


def test_fit_matches_the_reference_and_python(run):
    status, out, err = run("fit", *SERIES, "--model", "cir", "--json", "--output", "fit.json")
    assert (status, err) == (0, "")
    assert_matches_reference(found := strict(out))
    assert found["params"] == fitted("cir").params == cis.Fit.load("fit.json").params
    assert found["euler_shift"] == fitted("cir").euler().shift
    other = strict(run("fit", *SERIES, "--model", "ckls", "--json", "--seed", "1")[1])
    assert other["params"] != fitted("ckls").params and other["seed"] == 1


def test_compare_ranks_the_three_models(run):
    status, out, err = run("compare", *SERIES, "--model", "ou,cir", "--model", "ckls", "--json")
    assert (status, err) == (0, "")
    models = strict(out)["models"]
    for found in models:
        assert_matches_reference(found)
    assert [each["model"] for each in sorted(models, key=lambda m: m["bic"])] == [
        "cir",
        "ckls",
        "ou",
    ]
    assert [each["aic"] for each in models] == sorted(each["aic"] for each in models)
    assert "ΔBIC" in run("compare", *SERIES, "--model", "ou,cir")[1]


def test_table_with_a_start_and_a_fixed_value(run):
    status, out, err = run(
        "fit", *SERIES, "--model", "ou", "--init", "theta=9", "--fix", "kappa=1/5"
    )
    assert (status, err) == (0, "")
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert rows["kappa"] == ["0.2", "fixed"] and rows["parameter"][-1] == "Euler"
    assert "711 observations" in out and "Converged." in out


def test_a_chatty_model_that_is_not_identified(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, jaxcis\n"
        "print('hello'); os.write(1, b'raw')\n"
        "def drift(t, x, p):\n"
        "    print('traced')\n"
        "    return p['a'] * p['b']\n"
        "model = jaxcis.SDE(drift, lambda t, x, p: 1.0)\n"
    )
    status, out, err = run(
        "fit",
        *SERIES,
        "--model",
        "mine.py:model",
        "--init",
        "a=1,b=1",
        "--json",
        "--plot",
        "sheet.png",
    )
    found = strict(out)
    assert (
        status == 1 and found["converged"] is False and "Not identified" in str(found["warnings"])
    )
    assert found["stderr"] == {"a": None, "b": None} and found["model"] == "model"
    assert all(word in err for word in ("hello", "raw", "traced"))
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir(tmp_path)) == ["mine.py", "sheet.png"]


MODELS = """import jaxcis
def fails(*_):
    raise RuntimeError("no\\x1b[2J")
bare = jaxcis.SDE(fails, fails)
guessing = jaxcis.SDE(fails, fails, guess=fails)
short = jaxcis.SDE(lambda x: x, lambda x: 1.0)
number = 3
"""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "Missing argument"),
        ("fit treasury", "--model"),
        ("fitt", "No such command"),
        ("fit treasury --model ou --sed 1", "--sed"),
        ("fit treasury --model ou --seed x", "--seed"),
        ("fit treasury --model ou --seed -1", "seed must be"),
        ("fit treasury --model ou --dt 0", "--dt"),
        ("fit treasury --model ou --max-points 0", "--max-points"),
        ("fit absent.csv --model ou", "absent.csv"),
        ("fit treasury --model ckl", "Did you mean 'ckls'"),
        ("fit treasury --model heston", "2 coordinates"),
        ("fit data.csv --model cir", "line 3"),
        ("fit treasury --model ou --init kappa", "name=number"),
        ("fit treasury --model ou --init kappa=nan", "name=number"),
        ("fit treasury --model ou --init kappa=1,kappa=2", "twice"),
        ("fit treasury --model ou --init rho=1", "kappa, theta, sigma"),
        ("fit treasury --model ou --init sigma=-1", "constraint"),
        ("fit treasury --model ou --fix rho=1", "Cannot fix 'rho'"),
        ("fit data.csv --model ou --output ./data.csv", "also an input"),
        ("fit treasury --model m.py:bare --output m.py", "also an input"),
        ("fit treasury --model ou --output a.png --plot a.png", "another output"),
        ("fit treasury --model ou --output absent/fit.json", "does not exist"),
        ("fit treasury --model ou --plot sheet.txt", ".png"),
        ("fit treasury --model m.py", "m.py:my_model"),
        ("fit treasury --model absent.py:a", "Cannot read"),
        ("fit treasury --model m.py:other", "bare, guessing"),
        ("fit treasury --model m.py:number", "int"),
        ("fit treasury --model m.py:bare", "--init"),
        ("fit treasury --model m.py:bare --init a=1", "RuntimeError"),
        ("fit treasury --model m.py:guessing", "m.py, line 3"),
        ("fit treasury --model m.py:short --init a=1", "argument"),
        ("fit treasury --model syntax.py:a", "SyntaxError"),
        ("fit treasury --model exits.py:a", "SystemExit"),
        ("compare treasury --model ou,ou", "two different"),
        ("compare treasury --model ou,m.py:bare", "compare takes no starting values"),
        ("compare data.csv --model cir,ou", "Model cir"),
    ],
)
def test_bad_input_gives_one_message_and_touches_nothing(run, tmp_path, arguments, message):
    files = {
        "data.csv": "time,value\n0,1\n1,-2\n2,3\n3,2\n4,5\n5,4\n",
        "m.py": MODELS,
        "syntax.py": "def (",
        "exits.py": "raise SystemExit(0)",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, out, err = run(*arguments.split(), "--json")
    assert (status, out) == (2, "") and message in err
    assert err.count("\n") == 1 and "Unexpected" not in err and "\x1b" not in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_models_version_and_help(run):
    assert "sigma X^gamma dB" in run("models")[1]
    assert list(strict(run("models", "--json")[1])) == cis.models.__all__
    assert run("--version") == (0, f"jaxcis {cis.__version__}\n", "")
    status, out, _ = run()
    assert status == 0 and "compare" in out


@pytest.mark.parametrize("command", ["", "fit", "compare", "run", "models"])
def test_help_shows_no_value_for_a_switch(run, command):
    status, out, _ = run(*command.split(), "--help")
    assert status == 0 and "Show this message" in out and "bool" not in out.lower()


@pytest.mark.parametrize(
    ("code", "status"), [(errno.EPIPE, 0), (errno.EINVAL, 0), (errno.ENOSPC, 2)]
)
def test_a_closed_pipe_is_no_failure_but_a_full_disk_is(run, monkeypatch, code, status):
    class Failing:
        encoding = "utf-8"

        def write(self, text):
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Failing())
        assert execute(["models"]) == status


def test_a_fit_of_event_records(run):
    status, out, _ = run("fit", str(SAMPLES / "dose_rows.csv"), "--model", "brownian", "--json")
    found = strict(out)
    assert status == 0 and found["params"] == pytest.approx({"mu": -0.79, "sigma": 0.269}, abs=2e-3)
    assert "Skipped 2 rows" in found["data"]


def test_the_library_advises_flags_on_the_command_line():
    assert fitting._with_flags(["Raise max_points."]) == ["Raise --max-points."]


@posix
def test_the_cache_is_private_or_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: folder)
    folder = tmp_path / "cache"
    assert cache.private_folder() == folder and folder.stat().st_mode & 0o777 == 0o700
    for age, name in enumerate(("jit_a-1-cache", "jit_b-2-cache", "jit_c-3-cache", "notes")):
        (folder / name).write_bytes(b"0123456789")
        os.utime(folder / name, (100 - age, 100 - age))
    cache.prune(folder, 25)
    assert cache.absorbs("Error reading persistent compilation cache entry for 'jit_a': cut short")
    assert sorted(os.listdir(folder)) == ["jit_b-2-cache", "notes"]
    folder.chmod(0o777)
    assert cache.private_folder() is None
    folder = folder / "notes" / "below a file"
    assert cache.private_folder() is None


def interrupted(command, ready, **options):
    """Press Ctrl-C once standard error shows `ready`; return the status and the rest of it."""
    # A background job inherits an order to ignore the signal.
    reset = "import os, signal, sys; signal.signal(2, signal.SIG_DFL)"
    reset += "; os.execv(sys.argv[1], sys.argv[1:])"
    command = (sys.executable, "-c", reset, *command)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as child:
        assert any(ready in line for line in child.stderr)
        child.send_signal(signal.SIGINT)
        return child.stderr.read(), child.wait()


@posix
def test_ctrl_c_during_the_imports():
    command = (sys.executable, "-X", "importtime", *COMMAND[1:], "fit", *SERIES, "--model", "ou")
    err, status = interrupted(command, "jax.version")
    assert status == 130 and "Traceback" not in err and "jaxcis._cli" not in err


@posix
@pytest.mark.slow
def test_ctrl_c_while_a_file_is_written(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time\nfrom jaxcis.models import brownian\n"
        "os.fsync = lambda _: (print('writing', flush=True), time.sleep(60))\n"
    )
    (tmp_path / "fit.json").write_text("old")
    flags = ("--model", "slow.py:brownian", "--output", "fit.json", "--no-cache")
    found = interrupted((*COMMAND, "fit", *SERIES, *flags), "writing", cwd=tmp_path)
    assert found == ("Interrupted.\n", 130) and (tmp_path / "fit.json").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["fit.json", "slow.py"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="places the cache by XDG_CACHE_HOME")
def test_the_cache_hits_mends_itself_and_can_be_turned_off(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}

    def fit(*flags, **more):
        command = (*COMMAND, "fit", *SERIES, "--model", "brownian", "--json", *flags)
        more |= {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.run(command, env=env | more, capture_output=True, text=True, check=True)

    plain = fit("--no-cache")
    assert fit(JAXCIS_NO_CACHE="1").stdout == plain.stdout and not os.listdir(tmp_path)
    first = fit()
    entries = {path: path.stat().st_mtime_ns for path in (tmp_path / "jaxcis").iterdir()}
    second = fit(JAX_LOG_COMPILES="1")
    assert second.stderr.count("Persistent compilation cache hit") >= len(entries) > 3
    assert entries == {path: path.stat().st_mtime_ns for path in (tmp_path / "jaxcis").iterdir()}
    damaged = max(entries, key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:100])
    third = fit()
    assert plain.stdout == first.stdout == second.stdout == third.stdout
    assert first.stderr == third.stderr == "" and damaged.stat().st_size > 100
