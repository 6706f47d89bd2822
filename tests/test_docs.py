"""The manual's code runs, and its commands and links exist."""

import re
import shutil

import jax
import matplotlib.pyplot as plt
import pytest

from docs import outputs
from tests.support import ROOT, output_of, start_python

PAGES = {path: path.read_text() for path in outputs.PAGES}
WITH_EXAMPLES = [page for page in PAGES if "```python" in PAGES[page] and page != outputs.TUTORIAL]
USUAL = {"jax_numpy_rank_promotion": "allow", "jax_numpy_dtype_promotion": "standard"}
# No processor prints other digits on these pages, but for a census's counts.
ROUNDED = {
    "README.md",
    "profiles.md",
    "many-problems.md",
}
COUNTS = re.compile(
    r"[\d,]+ of [\d,]+(?= random restarts)|, the best of [^.]+|[\d.]+(?=% of the box)"
)


@pytest.fixture
def usual_promotion():
    """In every thread, since an example uses Dask's."""
    strict = {name: jax.config.values[name] for name in USUAL}
    for name, value in USUAL.items():
        jax.config.update(name, value)
    yield
    for name, value in strict.items():
        jax.config.update(name, value)


def anchors(text):
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch, usual_promotion, capsys):
    monkeypatch.delenv("SLURM_NTASKS", raising=False)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in outputs.EXAMPLE.finditer(PAGES[page]):
        exec(example["code"], names)
        printed, stored = capsys.readouterr().out, example["printed"] or ""
        printed, stored = (COUNTS.sub("", text) for text in (printed, stored))
        assert printed == stored if page.name in ROUNDED else bool(printed) == bool(stored)
        plt.close("all")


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
