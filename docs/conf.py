"""Sphinx settings for the documentation site. docs/site.md says how to build it."""

import dataclasses
import importlib
import inspect
import json
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.transforms.references import Substitutions
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.transforms import SphinxTransform
from sphinx.util import logging

import jaxcis

DOCS = Path(__file__).resolve().parent
STORED, EXECUTED = DOCS.parent / "notebooks", DOCS.parent / "build" / "notebooks"
MODULES = [name for name in jaxcis.__all__ if inspect.ismodule(getattr(jaxcis, name))]
logger = logging.getLogger(__name__)

project = "jaxcis"
author = "The jaxcis authors"
copyright = f"2026 {author}"
release = jaxcis.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # Copies MathJax into the site, so that formulas render with no network.
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Convert dashes only. Docstrings quote strings, such as "positive", which must stay fit to copy.
smartquotes_action = "D"
# docs/run_notebooks.py executes them, so that it can check their output and run two at a time.
nb_execution_mode = "off"
nb_merge_streams = True

# In a docstring, `name` is code, and a link if it names something public.
default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "tuple, BaseException",
    "member-order": "bysource",
}
# Most annotations are `Any` or a private alias. The docstrings give the shapes.
autodoc_typehints = "none"
napoleon_attr_annotations = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxcis {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False


def cell_sources(path: Path) -> list[str]:
    return ["".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"]]


def gather_notebooks(app: Sphinx) -> None:
    """Copy each notebook among the pages: with its output, if it ran since its last edit."""
    folder = DOCS / "notebooks"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for stored in sorted(STORED.glob("*.ipynb")):
        executed = EXECUTED / stored.name
        current = executed.exists() and cell_sources(executed) == cell_sources(stored)
        if not current:
            logger.info("%s has not been executed, and is shown without output.", stored.name)
        shutil.copyfile(executed if current else stored, folder / stored.name)


def link_to_gathered_notebooks(app: Sphinx, page: str, source: list[str]) -> None:
    """The pages link to the stored notebooks, so that their links work on a git host too."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def skip_fields(app: Sphinx, what: str, name: str, obj: Any, skip: bool, options: Any) -> Any:
    """A record's fields are listed in its docstring, so only its methods need entries."""
    if what != "module" and not (inspect.isroutine(obj) or isinstance(obj, property)):
        return True
    return None


def public_signature(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, signature: Any, returns: Any
) -> tuple[str, str | None] | None:
    """A record's constructor without its private fields, and a function's return type."""
    if what == "class" and dataclasses.is_dataclass(obj):
        fields = inspect.signature(obj).parameters.values()
        public = [field for field in fields if not field.name.startswith("_")]
        if any(field.default is field.empty for field in fields if field not in public):
            return "", None  # Only jaxcis can make one.
        bare = [field.replace(annotation=field.empty) for field in public]
        return str(inspect.Signature(bare)), None
    elif what in ("function", "method"):
        returned = inspect.get_annotations(obj).get("return")
        if isinstance(returned, str) and returned not in ("Any", "None"):
            return signature, returned
    return None


class AbsoluteValues(SphinxTransform):
    """Keep |x| in a docstring as written. reStructuredText would take it for a substitution."""

    default_priority = Substitutions.default_priority - 1

    def apply(self, **kwargs: Any) -> None:
        for node in list(self.document.findall(nodes.substitution_reference)):
            node.parent.replace(node, nodes.Text(node.rawsource))


def list_models(app: Sphinx, page: str, source: list[str]) -> None:
    """The built-in models are instances, with no docstrings. Each states its own equation."""
    if page != "api/models":
        return
    for name in jaxcis.models.__all__:
        model = getattr(jaxcis.models, name)
        source[0] += (
            f"\n```{{py:data}} {name}\n:module: jaxcis.models\n\n`{model.equation}`\n\n"
            f"Support: `{model.support!r}`. Constraints: `{model.constraints!r}`.\n```\n"
        )


def require_every_public_name(app: Sphinx, env: BuildEnvironment) -> None:
    documented = env.domains["py"].objects
    for module in ("jaxcis", *(f"jaxcis.{name}" for name in MODULES)):
        for name in importlib.import_module(module).__all__:
            if f"{module}.{name}" not in documented:
                logger.warning("%s.%s is missing from the API reference.", module, name)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", gather_notebooks)
    app.connect("source-read", link_to_gathered_notebooks)
    app.connect("source-read", list_models)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", public_signature)
    app.add_transform(AbsoluteValues)
    app.connect("env-check-consistency", require_every_public_name)
