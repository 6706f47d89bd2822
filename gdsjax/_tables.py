"""The variables of a result, one by one and in the user's order."""

from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_array
from gdsjax._types import PyTree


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


def frame(columns: dict[str, Any], index: Any = None) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: install it.") from error
    return pandas.DataFrame(columns, index)
