"""The examples in the README and the docs run, and links lead somewhere."""

import re
from pathlib import Path

import pytest

import jaxcis

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.M))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(examples(page), str(page), "exec"), names)
    results = [x for x in names.values() if isinstance(x, jaxcis.Fit)]
    assert all(result.converged for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+|[\w./-]+/)(?:#[\w-]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


MODULES = [name for name in jaxcis.__all__ if hasattr(getattr(jaxcis, name), "__all__")]


@pytest.mark.parametrize("short", ["jaxcis", *MODULES])
def test_the_api_reference_has_every_public_name(short):
    # The site's build checks the rendered pages too; this needs no Sphinx.
    module = getattr(jaxcis, short, jaxcis)
    page = (ROOT / "docs" / "api" / f"{short}.md").read_text("utf-8")
    assert f".. automodule:: {module.__name__}\n" in page
    if module is jaxcis:
        listed = re.findall(r"^\.\. auto(?:class|function|exception):: (\w+)$", page, re.M)
        assert sorted(listed + MODULES) == sorted(jaxcis.__all__)
    overview = (ROOT / "docs" / ("models.md" if short == "models" else "api.md")).read_text("utf-8")
    assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", overview)] == []
