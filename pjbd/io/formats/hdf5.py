"""HDF5 files through h5py, whose data may lie in other files. Nothing here is collective."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pjbd.io.reading.source import Source
from pjbd.io.reading.validation import number_type

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A user block before the signature has this size, or this size times a power of two.
_LEAST_USER_BLOCK = 512
# Seeking in a compressed file means decompressing it, so only its start is searched.
_LARGEST_COMPRESSED_USER_BLOCK = 1 << 16


def has_signature(source: Source) -> bool:
    end = source.length() if source.plain else _LARGEST_COMPRESSED_USER_BLOCK
    offset = 0
    with source.open() as stream:
        while offset <= end:
            stream.seek(offset)
            if stream.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(2 * offset, _LEAST_USER_BLOCK)
    return False


@contextmanager
def open_file(source: Source) -> Iterator[Any]:
    """The h5py File. It is opened by its path where possible, since links start from there."""
    import h5py

    with (
        source.open() as stream,
        _open_path(source.path) if source.plain else h5py.File(stream, "r") as file,
    ):
        yield file


def _open_path(path: str | Path) -> Any:
    import h5py

    try:
        # Many cluster file systems have no locks.
        return h5py.File(os.path.abspath(path), "r", locking=False)
    except (OSError, ValueError):
        # HDF5 refuses to differ from the caller's own handle on the same file.
        return h5py.File(os.path.abspath(path), "r")


def walk(source: Source, group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The path and the node of all below a group, through links too. A broken link has None."""
    import h5py

    for name in group:
        if name.startswith("#"):  # MATLAB keeps the contents of cells and objects there.
            continue
        node = _child(source, group, name)
        yield name, node
        if isinstance(node, h5py.Group) and node not in (*above, group):
            for path, inner in walk(source, node, (*above, group)):
                yield f"{name}/{path}", inner


def _child(source: Source, group: Any, name: str) -> Any:
    import h5py

    # In a stream, HDF5 would follow an external link into that same stream.
    external = isinstance(group.get(name, getlink=True), h5py.ExternalLink)
    return None if external and not source.plain else group.get(name)


def broken_link(source: Source, file: Any, path: str) -> Exception:
    link = file.get(path, getlink=True)
    target = ":".join(filter(None, (getattr(link, "filename", ""), getattr(link, "path", ""))))
    cause = "which cannot be opened" if source.plain else "which needs this file unpacked"
    return source.error(f"'{path}' is a link to {target or 'damaged data'}, {cause}")


@contextmanager
def data_set(source: Source) -> Iterator[Any]:
    """The data set that the variable names, or else the only array of numbers."""
    with source.library_errors("HDF5 file"), open_file(source) as file:
        path = source.variable
        if path is None or not _is_array(chosen := _follow(source, file, path)):
            # A broken link may stand for an array. Several links to one array count once.
            found = {at: node for at, node in walk(source, file) if node is None or _is_array(node)}
            if path is not None or len(set(found.values())) != 1:
                raise source.choice_error(list(found))
            chosen = _follow(source, file, next(iter(found)))
        yield complete(source, chosen)


def _is_array(node: Any) -> bool:
    return bool(getattr(node, "shape", None)) and number_type(node.dtype) is not None


def _follow(source: Source, node: Any, path: str) -> Any:
    """The node at a path below this one, or None if there is no such name."""
    for name in filter(None, path.split("/")):
        if not hasattr(node, "keys") or name not in list(node):
            return None
        group, node = node, _child(source, node, name)
        if node is None:
            raise broken_link(source, group, name)
    return node


def complete(source: Source, data: Any, above: tuple[Any, ...] = ()) -> Any:
    """The data set, once all its parts are known to be readable.

    Without a word, HDF5 puts the fill value where it cannot open a part of a virtual data set.
    """
    import h5py

    creation = data.id.get_create_plist()
    for code, _, _, name in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise source.error(
                f"'{data.name}' needs HDF5's filter {code} ({name.decode(errors='replace')[:40]}); "
                "set HDF5_PLUGIN_PATH to its folder, or save the data with gzip"
            )
    if data.external and sum(_raw_bytes(*part) for part in data.external) < data.nbytes:
        raw = ", ".join(name for name, _, _ in data.external)
        raise source.error(f"'{data.name}' is kept in {raw}, which is missing or too short")
    if not data.is_virtual:
        return data
    if not source.plain:
        raise source.error(f"'{data.name}' is a virtual data set, which needs this file unpacked")
    mappings = range(creation.get_virtual_count())
    parts = {(creation.get_virtual_filename(i), creation.get_virtual_dsetname(i)) for i in mappings}
    for file_name, inner in sorted(parts):
        if "%b" in file_name + inner:  # A numbered series ends before its first missing part.
            continue
        with ExitStack() as scope:
            file = data.file if file_name == "." else _open_part(data, file_name, scope)
            part = file.get(inner.replace("%%", "%")) if file else None
            if not isinstance(part, h5py.Dataset) or part in (*above, data):
                raise source.error(
                    f"the virtual data set '{data.name}' takes values from {file_name}:{inner}, "
                    "which cannot be opened"
                )
            complete(source, part, (*above, data))
    return data


def _raw_bytes(path: str, offset: int, size: int) -> int:
    """What a raw file has of its segment. HDF5 would read zeros beyond its end."""
    return min(size, max(0, os.path.getsize(path) - offset)) if os.path.isfile(path) else 0


def _open_part(data: Any, file_name: str, scope: ExitStack) -> Any:
    """A source file of a virtual data set, from the places where HDF5 looks for it; or None."""
    given, home = Path(file_name.replace("%%", "%")), Path(data.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
    folders = [Path(prefix) for prefix in prefixes.split(":") if prefix]
    folders += [home.parent, Path(), home.resolve().parent]
    places = [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    for place in [given] * given.is_absolute() + places:
        try:
            return scope.enter_context(_open_path(place))
        except OSError:
            continue
    return None
