"""The dependencies that are declared are those that are imported, and no sooner than needed."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def modules(requirements):
    """Each distribution that the package imports is named after its module."""
    return {re.match(r"[\w.-]+", each)[0].lower().replace("-", "_") for each in requirements}


def imported():
    names = set()
    for path in (ROOT / "jaxcis").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names} - {"jaxcis", *sys.stdlib_module_names}


def test_every_dependency_is_imported():
    # It is JAX that imports jaxlib.
    assert modules(PROJECT["dependencies"]) - imported() - {"jaxlib"} == set()


def test_every_import_is_declared():
    extras = [each for extra in PROJECT["optional-dependencies"].values() for each in extra]
    assert imported() - modules(PROJECT["dependencies"] + extras) == set()


def test_pydantic_is_not_imported_until_a_file_is_read():
    code = (
        "import sys, jaxcis._cli.main; print('pydantic' in sys.modules);"
        "jaxcis._experiments.config.read_config('tests/data/config_v1.toml');"
        "print('pydantic' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True"], done.stderr
