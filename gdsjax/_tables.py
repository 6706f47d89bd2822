"""How results are printed and tabled, with their variables in the user's order."""

import html
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_array
from gdsjax._types import PyTree

_FULL_ARRAY = 20  # longer arrays are abridged in a repr


class Table:
    """A result that is shown as named rows, in a terminal and in a notebook."""

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def _is_concrete(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"{type(self).__name__}(x={vars(self)['x']!r}, fun={vars(self)['fun']!r}, ...)"
        rows = self._rows()
        width = max(map(len, rows))
        indent = "\n" + " " * (width + 2)
        return "\n".join(f"{name:>{width}}: " + rows[name].replace("\n", indent) for name in rows)

    def _repr_html_(self) -> str | None:
        if not self._is_concrete():
            return None
        cell = '<td style="text-align:left;font-family:monospace;white-space:pre-wrap">'
        lines = (
            f"<tr><th>{html.escape(name)}</th>{cell}{html.escape(text)}</td></tr>"
            for name, text in self._rows().items()
        )
        return f"<table>{''.join(lines)}</table>"


def show(value: PyTree) -> str:
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array.item():,}" if array.dtype.kind == "i" else str(array[()])
    return np.array2string(array, precision=6, threshold=_FULL_ARRAY)


def label(path: str) -> str:
    """Write `['layer']['w'][0]` as `layer.w[0]`, and `[0]` as `x[0]`."""
    text = path.replace("['", ".").replace("']", "")
    return text[1:] if text.startswith(".") else f"x{text}"


def written_order(tree: PyTree) -> tuple[str, ...]:
    """List the paths of the entries of all dicts, as they were written. JAX sorts their keys."""
    is_dict, paths = type(tree) is dict, list[str]()
    listed = tree if type(tree) in (list, tuple) else ()
    for key, item in tree.items() if is_dict else enumerate(listed):
        paths += [f"[{key!r}]"] * is_dict + [f"[{key!r}]{inner}" for inner in written_order(item)]
    return tuple(paths)


def in_order(rows: dict[str, Any], order: tuple[str, ...]) -> dict[str, Any]:
    """Sort entries that are named by their paths, so that each dict's come as they were written."""
    ranks = {path: at for at, path in enumerate(order)}
    first: dict[str, int] = {}  # the first place under each beginning of a path

    def place(item: tuple[int, str]) -> list[int]:
        at, path = item
        parts = (path[: end + 1] for end in range(len(path)) if path[end + 1 : end + 2] in "[.")
        return [ranks.get(part, first.setdefault(part, at)) for part in parts]

    return {path: rows[path] for _, path in sorted(enumerate(rows), key=place)}


def entries(tree: PyTree, axes: int = 0) -> dict[str, Any]:
    """Return each number of a pytree by its path. The first `axes` of its arrays are kept."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, array = jax.tree_util.keystr(path), np.asarray(leaf) if is_array(leaf) else None
        if array is None:
            found[name] = leaf
        for index in () if array is None else np.ndindex(array.shape[axes:]):
            found[f"{name}{list(index) if index else ''}"] = array[(..., *index)][()]  # type: ignore[index]
    return found


def as_columns(points: PyTree, order: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return a labelled column for each variable of points that lie along a leading axis."""
    found = in_order(entries(points, 1), order)
    return {label(path): column for path, column in found.items() if np.ndim(column)}


def frame(columns: dict[str, Any], index: Any = None) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: install it.") from error
    return pandas.DataFrame(columns, index)
