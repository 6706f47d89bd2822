"""Runs the examples of the manual, and stores what they print and draw beside them.

    python -m docs.outputs [PAGE ...]

A `text` block right after an example gets what it prints, and an image after that gets its figure.
"""

import contextlib
import io
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "contributing.md"  # its code belongs in the library
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<image>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def refresh(page: Path) -> None:
    import matplotlib.pyplot as plt

    names = {"__name__": "example"}

    def with_outputs(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["image"]:
            plt.savefig(page.parent / example["image"], dpi=110, bbox_inches="tight")
        plt.close("all")
        text = printed.getvalue() and f"\n```text\n{printed.getvalue()}```\n"
        return f"```python\n{example['code']}```\n{text}{example['picture'] or ''}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(with_outputs, page.read_text()))


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    pages = [page for page in pages if page != TUTORIAL and EXAMPLE.search(page.read_text())]
    # A process for each page, since an example may change JAX's settings.
    with ProcessPoolExecutor(mp_context=get_context("spawn"), max_tasks_per_child=1) as workers:
        list(workers.map(refresh, pages))
