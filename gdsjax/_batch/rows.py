"""The arguments of `batch`, read and checked a chunk at a time."""

import hashlib

import jax
import numpy as np

from gdsjax._arrays import native
from gdsjax._problem.tracing.data import check_array
from gdsjax._types import PyTree, Unchecked

_DIGEST_BYTES = 2**24  # are read at once


class Rows:
    """Any array that can be sliced serves, such as a memory map or an HDF5 data set."""

    def __init__(self, args: tuple[PyTree, ...], most_rows: int | None = None) -> None:
        paths, self._structure = jax.tree.flatten_with_path(args)
        if not paths:
            raise ValueError("batch needs at least one argument, with a row for each problem.")
        lengths = {f"args{jax.tree_util.keystr(path)}": _length(path, leaf) for path, leaf in paths}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {count:,}" for name, count in lengths.items())
            raise ValueError(
                f"The arguments differ in their number of rows: {listed}. Each needs one row for "
                "each problem. Let solve close over what all the problems share."
            )
        self.count: int = max(lengths.values())
        self._key_kinds = [jax.random.key_impl(a) if _is_key(a) else None for _, a in paths]
        self._arrays = [_sliceable(leaf) for _, leaf in paths]
        self._labels, self._has_warned = list(lengths), False
        kinds = [jax.dtypes.canonicalize_dtype(a.dtype.newbyteorder("=")) for a in self._arrays]
        self.types = [*map(jax.ShapeDtypeStruct, (a.shape[1:] for a in self._arrays), kinds)]
        self.row_bytes = sum(kind.size * kind.dtype.itemsize for kind in self.types)
        self._most_rows, self._blocks = most_rows, [(0, np.empty(0))] * len(paths)

    def arguments(self, row: list[PyTree]) -> tuple[PyTree, ...]:
        """Return the arguments of `solve`, from the arrays of one row."""
        leaves = (
            array if kind is None else jax.random.wrap_key_data(array, impl=kind)
            for array, kind in zip(row, self._key_kinds, strict=True)
        )
        return jax.tree.unflatten(self._structure, leaves)

    def read(self, rows: slice, size: int) -> list[np.ndarray]:
        """Return these rows, and after them the first of them again until there are `size`."""
        chunks = []
        for at, kind in enumerate(self.types):
            found, chunk = self._checked(at, rows), np.empty((size, *kind.shape), kind.dtype)
            with np.errstate(over="ignore"):
                chunk[: len(found)], chunk[len(found) :] = found, found[0]
            chunks.append(chunk)
        return chunks

    def _checked(self, at: int, rows: slice) -> np.ndarray:
        """Read rows of one argument, and check each as `minimize` would. One warning is enough."""
        found = native(self._sliced(at, rows))
        if np.ma.is_masked(found):  # netCDF4's arrays have a mask even if it hides nothing
            row = int(np.argwhere(found.mask)[0, 0])
            check_array("solve", f"Row {rows.start + row} of {self._labels[at]}", found)
        found = np.asarray(found)
        for row in range(len(found) if found.dtype != self.types[at].dtype else 0):
            label = f"Row {rows.start + row} of {self._labels[at]}"
            self._has_warned = self._has_warned or check_array("solve", label, found[row, ...])
        return found

    def _sliced(self, at: int, rows: slice) -> PyTree:
        """Slice an argument. Dask would compute a whole block for each slice, so one is kept."""
        array, (first, block) = self._arrays[at], self._blocks[at]
        if not hasattr(array, "compute"):
            return np.asanyarray(array[rows])
        if not first <= rows.start < rows.stop <= first + len(block):
            ends = np.cumsum(array.chunks[0])
            end = min(ends[ends >= rows.stop][0], rows.start + (self._most_rows or self.count))
            first, block = self._blocks[at] = rows.start, array[rows.start : end].compute()
        return block[rows.start - first : rows.stop - first]

    def digest(self) -> str:
        hashed = hashlib.sha256(repr([(t.shape, t.dtype.name) for t in self.types]).encode())
        step = max(_DIGEST_BYTES // max(self.row_bytes, 1), 1)
        for array, kind in zip(self._arrays, self.types, strict=True):
            for first in range(0, self.count, step):
                hashed.update(np.asarray(array[first : first + step]).astype(kind.dtype).tobytes())
        return hashed.hexdigest()


def _is_key(leaf: PyTree) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _length(path: Unchecked, leaf: PyTree) -> int:
    kind = getattr(getattr(leaf, "dtype", None), "kind", "O")
    if not getattr(leaf, "shape", ()) or not (isinstance(leaf, jax.Array) or kind in "biufc"):
        raise TypeError(
            f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__} of shape "
            f"{getattr(leaf, 'shape', ())}: it must be an array of numbers, with a row for each "
            "problem. Use np.asarray for a list or a table, and let solve close over the rest."
        )
    return leaf.shape[0]


def _sliceable(leaf: PyTree) -> PyTree:
    """Move a JAX array to NumPy. Slicing it in JAX would compile a program for each length."""
    leaf = jax.random.key_data(leaf) if _is_key(leaf) else leaf
    leaf = leaf.data if hasattr(leaf, "dims") and leaf.chunks else leaf  # xarray's Dask array
    if hasattr(leaf.dtype, "numpy_dtype"):  # one of pandas' nullable types
        return leaf.to_numpy(float, na_value=np.nan) if leaf.isna().any() else np.asarray(leaf)
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
