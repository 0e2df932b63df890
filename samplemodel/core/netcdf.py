"""Labelled arrays in groups, written as netCDF without xarray, whose import takes longer than a small fit."""

import io
import mmap
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from samplemodel.core.arrays import Array

_SEAL = b"samplemodel crc32"
_HEAP = b"GCOL\x01\0\0\0"


@dataclass(frozen=True)
class Group:
    """`variables` are (dimensions, values) by name, and `coords` the labels along some of the dimensions."""

    variables: dict[str, tuple[list[str], Array]]
    coords: dict[str, Any] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    def to_xarray(self) -> Any:
        import xarray

        return xarray.Dataset(self.variables, self.coords, self.attrs)


def write_netcdf(path: Path, groups: Mapping[str, Group], attrs: Mapping[str, Any]) -> None:
    """In the layout that xarray writes and reads. It is made in memory, as HDF5 does not survive a full disk.

    A checksum of the whole follows its end, where other readers do not look.
    """
    import h5netcdf
    import h5py

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(attrs)
        for name, group in groups.items():
            node = file.create_group(name)
            node.attrs.update(group.attrs)
            variables = {key: ([key], np.asarray(labels)) for key, labels in group.coords.items()} | group.variables
            node.dimensions = {
                dimension: length
                for dimensions, values in variables.values()
                for dimension, length in zip(dimensions, values.shape, strict=True)
            }
            for key, (dimensions, values) in variables.items():
                if values.dtype.kind in "UO":
                    node.create_variable(key, tuple(dimensions), h5py.string_dtype())[...] = values.astype(object)
                    continue
                # netCDF has no truth values. xarray restores them from this attribute.
                truths = values.dtype.kind == "b"
                stored = values.astype(np.int8) if truths else values
                variable = node.create_variable(key, tuple(dimensions), data=stored, fletcher32=stored.size > 0)
                variable.attrs.update({"dtype": "bool"} if truths else {})
    with path.open("wb") as handle:
        handle.write(content.getbuffer())
        handle.write(_SEAL + struct.pack("<I", zlib.crc32(content.getbuffer())))


def require_whole(path: Path) -> None:
    """Raises ValueError for damage on which HDF5 might never return. A file without a checksum has its heaps walked."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        end = len(content) - len(_SEAL) - 4
        if content[end:-4] == _SEAL:
            with memoryview(content) as view:
                whole = zlib.crc32(view[:end]) == struct.unpack("<I", content[-4:])[0]
            if not whole:
                raise ValueError("its checksum is wrong")
            return
        start = content.find(_HEAP)
        while 0 <= start < len(content) - 16:
            place, stop = start + 16, min(start + struct.unpack_from("<Q", content, start + 8)[0], len(content))
            while place + 16 <= stop:
                # Each object has a number and a size. Number 0 is the free space, which runs to the heap's end.
                number, size = struct.unpack_from("<H6xQ", content, place)
                if place + size > stop or (number == 0 and place + size != stop):
                    raise ValueError("a heap of its labels is broken")
                place += size if number == 0 else 16 + -(-size // 8) * 8
            start = content.find(_HEAP, max(stop, start + 1))
