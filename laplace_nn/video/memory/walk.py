"""The videos and photos in nested folders, each with its sidecars."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.errors import summarise
from laplace_nn.video.memory import housekeeping
from laplace_nn.video.memory.capture import Folder, Sidecar
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.stills import is_image_name, is_video_name


class Found(NamedTuple):
    path: Path
    sidecars: list[Sidecar]
    named: bool = False  # it was given itself, not by its folder, and so is never left out


def walk(given: Sequence[FilePath], done: Indexed) -> list[Found]:
    """Each file once. What is passed over goes into `done`."""
    found: dict[Path, Found] = {}
    listed: dict[Path, Folder] = {}
    roots = [_root(each) for each in given]
    for root in roots:
        if root.is_dir():
            found |= {each.path: found.get(each.path, each) for each in _within(root, done)}
            continue
        if root.parent not in listed:
            names = []
            with suppress(OSError):  # a folder may let a file be read, but not list it
                names = [each.name for each in root.parent.iterdir()]
            listed[root.parent] = Folder(root.parent, names)
        found[root] = Found(root, listed[root.parent].sidecars(root), named=True)
    for root in roots:
        done.left_out.pop(str(root), None)
    sidecars = (str(sidecar.path) for each in found.values() for sidecar in each.sidecars)
    done.sidecars = list(dict.fromkeys(sidecars))
    return list(found.values())


def passed_over(path: str, done: Indexed) -> str | None:
    """Why that file, or a folder that it is in, has been left out, if it has."""
    above = map(str, [path, *Path(path).parents]) if done.left_out else ()
    return next((done.left_out[each] for each in above if each in done.left_out), None)


def _root(given: FilePath) -> Path:
    if not os.fspath(given):
        raise ValueError("the path is empty")
    root = Path(os.path.abspath(os.path.expanduser(given)))  # noqa: PTH100, PTH111 (no "..")
    if not root.exists():
        raise FileNotFoundError(f"cannot index {os.fspath(given)!r}: it does not exist")
    return root


def _within(root: Path, done: Indexed) -> Iterator[Found]:
    def refused(error: OSError) -> None:
        done.skipped[error.filename] = summarise(error)

    def stays(path: Path, reason: str | None) -> bool:
        if reason:
            done.left_out[str(path)] = reason
        return not reason

    visited = set()
    for top, folders, names in os.walk(root, onerror=refused, followlinks=True):
        if (real := os.path.realpath(top)) in visited:  # links may run in a circle
            folders.clear()
            continue
        visited.add(real)
        inner = (Path(top, name) for name in sorted(folders))
        folders[:] = [each.name for each in inner if stays(each, housekeeping.folder_reason(each))]
        folder = Folder(Path(top), names)
        for file in (Path(top, name) for name in sorted(names)):
            if is_image_name(file) or is_video_name(file):
                if stays(file, housekeeping.file_reason(file.name)):
                    yield Found(file, folder.sidecars(file))
            elif not file.name.startswith("."):
                done.ignored.append(str(file))
