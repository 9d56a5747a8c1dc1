"""Every code sample in the docs, and every script in the model library, runs in an empty folder."""

import re
import runpy
import sys

import pytest

from support import ROOT

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in page.read_text("utf-8")
]
SCRIPTS = sorted((ROOT / "model_library").glob("*.py"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    samples, namespace = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE), {}
    assert samples
    for sample in samples:
        exec(compile(sample, page.name, "exec"), namespace)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_script(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
    assert script.name in (ROOT / "model_library" / "README.md").read_text("utf-8")
