"""The manual's code runs, and its commands and links exist."""

import re

import pytest

from tests.support import ROOT, output_of, start_python

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def anchors(text):
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(PAGES[p])], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    strict = "import warnings, gdsjax; warnings.simplefilter('error', gdsjax.GdsjaxWarning)"
    code = "\n".join([strict, *blocks(PAGES[page]), "print('ran to the end')"])
    assert output_of(start_python(code, cwd=tmp_path)).endswith("ran to the end\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target.read_text())
    for module in re.findall(r"python -m benchmarks\.(\w+)", PAGES[page]):
        assert (ROOT / "benchmarks" / f"{module}.py").exists()
    for goal in re.findall(r"(?:`|^)make ([\w-]+)", PAGES[page], re.MULTILINE):
        assert f"\n{goal}:" in (ROOT / "Makefile").read_text()
