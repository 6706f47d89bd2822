"""The manual's code runs, and its commands and links exist."""

import re
import shutil

import pytest

from docs import outputs
from tests.support import ROOT, output_of, start_python

PAGES = {path: path.read_text() for path in outputs.PAGES}
WITH_EXAMPLES = [page for page in PAGES if "```python" in PAGES[page] and page != outputs.TUTORIAL]


def blocks(text):
    return [example["code"] for example in outputs.EXAMPLE.finditer(text)]


def anchors(text):
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    strict = "import warnings, gdsjax; warnings.simplefilter('error', gdsjax.GdsjaxWarning)"
    code = "\n".join([strict, *blocks(PAGES[page]), "print('ran to the end')"])
    assert output_of(start_python(code, cwd=tmp_path)).endswith("ran to the end\n")


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_each_example_shows_what_it_prints_or_draws(page):
    for example in outputs.EXAMPLE.finditer(PAGES[page]):
        assert example["printed"] or example["image"], example["code"]
        assert bool(example["printed"]) == ("print(" in example["code"]), example["code"]


def test_the_contributors_method_from_start_to_end(tmp_path):
    """In a copy of the library, add the page's file and make its edits. Then run its example."""
    shutil.copytree(ROOT / "gdsjax", tmp_path / "gdsjax")
    module, example = outputs.EXAMPLE.finditer(PAGES[outputs.TUTORIAL])
    (tmp_path / "gdsjax" / "_methods" / "compass.py").write_text(module["code"])
    edits = re.findall(r"^--- (\S+)\n((?:[ +-](?!--).*\n)+)", PAGES[outputs.TUTORIAL], re.MULTILINE)
    for name, lines in edits:
        old, new = (
            "".join(line[1:] for line in lines.splitlines(True) if line[0] != sign) for sign in "+-"
        )
        source = (tmp_path / name).read_text()
        assert source.count(old) == 1, old
        (tmp_path / name).write_text(source.replace(old, new))
    process = start_python(example["code"], cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert output_of(process) == example["printed"]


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
