"""Execute the notebooks, check their output, and keep it for the documentation site.

    python docs/run_notebooks.py --jobs 2
    python docs/run_notebooks.py notebooks/02_how_cis_works.ipynb

A notebook fails if a cell raises, if it shows an `AccuracyWarning`, or if it draws no figure.
The executed copies go to `build/notebooks/`, where `docs/conf.py` looks for them.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
STORED, EXECUTED = ROOT / "notebooks", ROOT / "build" / "notebooks"
KERNEL = "jaxcis-docs"
CELL_SECONDS = 900


def faults(notebook: dict[str, Any]) -> list[str]:
    """What is wrong with the output of an executed notebook."""
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", [])]
    found = ["\n".join(each["traceback"]) for each in outputs if each["output_type"] == "error"]
    found += [each["text"] for each in outputs if "AccuracyWarning" in each.get("text", "")]
    if not any("image/png" in each.get("data", {}) for each in outputs):
        found.append("It draws no figure.")
    return found


def use_this_python(folder: Path) -> None:
    """Define a kernel in `folder`, since a user's own `python3` kernel may lack jaxcis."""
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = folder / "kernels" / KERNEL / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": argv, "display_name": KERNEL, "language": "python"}))
    os.environ["JUPYTER_PATH"] = str(folder)
    # Any backend but the notebook's own would keep the figures out of the output.
    os.environ.pop("MPLBACKEND", None)
    os.environ["JAXCIS_PROGRESS"] = "0"


def run(path: Path) -> bool:
    """Execute one notebook in an empty folder, and say whether it passed."""
    # Imported here so that `faults` can be tested without the `docs` extra.
    import nbclient
    import nbformat

    start, notebook = time.monotonic(), nbformat.read(path, as_version=4)
    (EXECUTED / path.name).unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        use_this_python(Path(folder))
        try:
            nbclient.execute(
                notebook, folder, kernel_name=KERNEL, startup_timeout=180, timeout=CELL_SECONDS
            )
            found = faults(notebook)
        except (nbclient.exceptions.CellControlSignal, RuntimeError) as error:
            found = [str(error)]
    if not found:
        EXECUTED.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, EXECUTED / path.name)
    verdict = f"{path.name}: {'FAILED' if found else 'passed'} in {time.monotonic() - start:.0f} s"
    print(verdict, *found, sep="\n", flush=True)
    return not found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--jobs", type=int, default=1, help="how many to execute at a time")
    options = parser.parse_args()
    paths = options.notebooks or sorted(STORED.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    with ProcessPoolExecutor(options.jobs) as pool:
        passed = list(pool.map(run, paths))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
