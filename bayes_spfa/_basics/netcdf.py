"""Reads a netCDF file that may come from anyone. HDF5's ways to reach beyond a file are all refused."""

from __future__ import annotations

from itertools import chain
from typing import IO, Any

import h5py
import xarray as xr

#: Deflate, shuffle and Fletcher-32. For an unknown filter, HDF5 searches the disk for a library to load.
_BUILT_IN_FILTERS = frozenset({1, 2, 3})


def read_groups(file: IO[bytes]) -> dict[str, xr.Dataset]:
    """The top-level groups, in memory. A ``ValueError`` says why a file is not self-contained."""
    with h5py.File(file, "r") as root:
        _check_members(root)
    with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def _check_members(root: Any) -> None:
    """Each link is judged before it is followed. HDF5's own walk enters no group twice, and by hard links only."""
    names: list[bytes] = []
    root.id.links.visit(names.append)
    seen = {root.id}
    for name in names:
        place = f"/{name.decode(errors='replace')}"
        if root.id.links.get_info(name).type != h5py.h5l.TYPE_HARD:
            raise ValueError(f"{place!r} in its arrays is a link, and a saved fit has none")
        member = root[name]
        if member.id in seen:
            raise ValueError(f"{place!r} in its arrays is a second name, and a saved fit has none")
        seen.add(member.id)
        if isinstance(member, h5py.Dataset):
            _check_dataset(member, place)
        # An array names its dimensions by references, which could lead to an object that no link shows.
        for reference in chain.from_iterable(member.attrs.get("DIMENSION_LIST", ())):
            _check_dataset(root[reference], place)


def _check_dataset(dataset: Any, place: str) -> None:
    storage = dataset.id.get_create_plist()
    if storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL:
        raise ValueError(f"{place!r} in its arrays is stored elsewhere, and no other file is read")
    if {storage.get_filter(k)[0] for k in range(storage.get_nfilters())} - _BUILT_IN_FILTERS:
        raise ValueError(f"{place!r} in its arrays needs a compression plugin, and none is loaded")
    if dataset.id.get_type().detect_class(h5py.h5t.REFERENCE):
        raise ValueError(f"{place!r} in its arrays holds references, and a saved fit has none")
