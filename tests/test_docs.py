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


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    names = list(jaxcis.__all__)
    for module in ("baselines", "bayes", "paper", "plot"):
        names += __import__(f"jaxcis.{module}", fromlist=["__all__"]).__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
