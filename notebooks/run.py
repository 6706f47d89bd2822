"""Runs every notebook in this folder. With --save, it also stores the new outputs."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
CELL_SECONDS = 300

for path in sorted(FOLDER.glob("*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False).execute(cwd=FOLDER)
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
