"""What happens when a file is damaged, but can still be shown."""

import warnings
from collections.abc import Callable
from pathlib import Path

from laplace_nn.video.errors import MediaWarning, unreadable

Report = Callable[[str], None]  # Takes what is wrong with one file.


class Damage:
    """Keeps the first fault of each file in ``causes``, and warns of it or, if strict, refuses."""

    def __init__(self, strict: bool = False, *, quiet: bool = False) -> None:
        self._strict, self._quiet = strict, quiet
        self.causes: dict[Path, str] = {}

    def report(self, path: Path, cause: str) -> None:
        if self._strict:
            raise unreadable(path, cause)
        if path not in self.causes:
            self.causes[path] = cause
            if not self._quiet:
                message = f"reading what can be shown of {str(path)!r}: {cause}"
                warnings.warn(message, MediaWarning, stacklevel=2)
