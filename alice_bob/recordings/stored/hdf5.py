"""The numeric arrays of an HDF5 file, which MATLAB's `save -v7.3` also is."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import h5py  # type: ignore[import-untyped]
import numpy as np

from alice_bob.recordings import names, packing, shapes
from alice_bob.recordings.recording import Array, Reading
from alice_bob.recordings.stored import nested
from alice_bob.recordings.stored.nested import Leaf, Node, Variables

# What h5py makes of the library's errors.
DAMAGE = (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError, IndexError)
NOT_NUMBERS = (b"char", b"logical", "char", "logical")


@contextlib.contextmanager
def variables(reading: Reading, file: IO[bytes], size_bytes: int) -> Iterator[Variables]:
    """The arrays can be loaded while the block is open."""
    with _reported(reading):
        opened = h5py.File(file, "r")
    with opened:
        with _reported(reading):
            tree = _Walk(reading, opened, size_bytes).group(opened, 0)
        yield nested.variables(reading, tree)


@contextlib.contextmanager
def _reported(reading: Reading) -> Iterator[None]:
    try:
        yield
    except DAMAGE:
        raise reading.error("it is a damaged or cut-off HDF5 or MATLAB -v7.3 file") from None


def _is_a_side(path: str) -> bool:
    label = names.label(path.rpartition("/")[2])
    return label.side is not None and label.role == "values" and not label.short_side


class _Walk:
    """Links to other files are never followed, and neither is data that is stored outside this one."""

    def __init__(self, reading: Reading, root: Any, size_bytes: int) -> None:
        self._reading, self._root, self._size_bytes = reading, root, size_bytes
        self._budget = nested.Budget(reading)
        self._unpacked_bytes = 0
        self._seen: set[int] = set()

    def group(self, group: Any, depth: int) -> dict[str, Node]:
        self._budget.spend(len(group))
        # MATLAB keeps the contents of its cells in `#refs#`.
        own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return {str(name): self._node(group[name], depth + 1) for name in own if name[:1] != "#"}

    def _node(self, item: Any, depth: int) -> Node:
        if depth > nested.DEEPEST or hash(item) in self._seen:  # links can lead in a circle
            return None
        if isinstance(item, h5py.Group):
            self._seen.add(hash(item))
            return self.group(item, depth)
        if not isinstance(item, h5py.Dataset) or item.shape is None or item.is_virtual or item.external:
            return None
        if "MATLAB_empty" in item.attrs and _is_a_side(
            item.name or ""
        ):  # which must not get the other's values
            return Leaf((0,), partial(np.zeros, 0))
        if "MATLAB_empty" in item.attrs or item.attrs.get("MATLAB_class") in NOT_NUMBERS:
            return None
        self._unpacked_bytes += max(math.prod(item.shape), math.prod(item.chunks or ())) * item.dtype.itemsize
        packing.check_expansion(self._reading, self._size_bytes, self._unpacked_bytes)
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            self._seen.add(hash(item))
            self._budget.spend(item.size)
            return [self._node(self._root[ref], depth + 1) if ref else None for ref in np.ravel(item[()])]
        fields = item.dtype.names or ()
        paired = [names.PARTS.get(name.lower()) for name in fields] == ["re", "im"]
        parts = [item.dtype[name] for name in fields] if paired else []
        if any(kind.kind not in "iuf" for kind in parts) or (not parts and item.dtype.kind not in "iufc"):
            return None
        turned = (
            self._reading.format == "mat" or "MATLAB_class" in item.attrs
        )  # MATLAB stores the last axis first
        return Leaf(item.shape[::-1] if turned else item.shape, partial(self._load, item, turned))

    def _load(self, item: Any, turned: bool) -> Array:
        with _reported(self._reading):
            array = np.asarray(item[()])
        array = (
            shapes.join_parts(*(array[name] for name in array.dtype.names)) if array.dtype.names else array
        )
        return array.T if turned else array
