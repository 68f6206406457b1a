"""Files by the ends of their paths, which any system may have stored."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable

_LISTED = 3


def parts(path: str) -> list[str]:
    return (path if path.startswith("/") else path.replace("\\", "/")).split("/")


def short_names(paths: Iterable[str]) -> dict[str, str]:
    """For each path, as few of its last parts as tell it from the others."""
    names, left, depth = {}, {path: parts(path) for path in paths}, 1
    while left:
        ends = {path: "/".join(split[-depth:]) for path, split in left.items()}
        uses = Counter(ends.values())
        for path, end in ends.items():
            if uses[end] == 1 or depth >= len(left[path]):
                names[path] = end
                del left[path]
        depth += 1
    return names


class Finder:
    """Finds the paths that a user means by a file, a folder, or a name as answers give it."""

    def __init__(self, paths: Iterable[str]) -> None:
        self.paths = set(paths)
        self.by_name: dict[str, list[str]] = defaultdict(list)
        for path in sorted(self.paths):
            self.by_name[parts(path)[-1]].append(path)

    def __call__(self, given: str) -> list[str]:
        if not given:
            raise ValueError("the name of a file is empty")
        absolute = os.path.abspath(os.path.expanduser(given))  # noqa: PTH100, PTH111 (as stored)
        for path in (given, absolute, os.path.realpath(absolute)):
            if path in self.paths:
                return [path]
        wanted = parts(given)
        alike = [path for path in self.by_name[wanted[-1]] if parts(path)[-len(wanted) :] == wanted]
        if len(alike) > 1:
            listed = ", ".join(list(map(repr, short_names(alike).values()))[:_LISTED])
            raise ValueError(f"{given!r} could be {len(alike)} files; give one, such as {listed}")
        folder = absolute.rstrip(os.sep) + os.sep
        if found := alike or sorted(path for path in self.paths if path.startswith(folder)):
            return found
        if (parent := absolute.rpartition(os.sep)[0]) in self.paths:
            raise ValueError(f"{given!r} is a frame of {parent!r}, which is forgotten as a whole")
        raise ValueError(f"{given!r} is not in this memory")
