"""A camera roll: nested folders of videos and photos, of which only the new ones are read."""

import hashlib
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.errors import MediaError, summarise
from laplace_nn.video.matching import find_matches
from laplace_nn.video.memory import keyframes
from laplace_nn.video.memory.capture import MODIFIED, NAME, capture_time
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.progress import progress_bar
from laplace_nn.video.stills import is_image_name, is_video_name

SAVE_EVERY = 30.0  # seconds; or less often, so that saving takes at most a tenth of the time
_HOUSEKEEPING = {"@eaDir", "$RECYCLE.BIN", "System Volume Information", "__MACOSX"}
_SAMPLES, _SAMPLE_BYTES = 16, 2**20  # what is hashed of a larger file
_COMPARED = 32  # frames of a file that may have been edited
_OVERHEAD = 500_000  # for the progress bar: opening a file takes as long as reading these bytes


@dataclass
class Indexed:
    """What `index` did, by path.

    Attributes:
        added: Files that were read, new or changed.
        known: Files that the memory already held, maybe under an earlier path.
        skipped: Why each of these could not be read.
        copies: For each file that was left out as a copy, the one that it repeats.
        forgotten: Files that were left out because `forget` removed them, or a copy of them.
        ignored: Files whose names are not those of videos or photos.
        dated_by_name: Added files whose tags hold no capture time, but whose names do.
        dated_by_modification: Added files for which only the file's own time was left.
    """

    added: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    copies: dict[str, str] = field(default_factory=dict)
    forgotten: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    dated_by_name: list[str] = field(default_factory=list)
    dated_by_modification: list[str] = field(default_factory=list)


class Indexer:
    """One run over some folders. `watch` reads a file, and `save` stores the work so far."""

    def __init__(
        self, catalogue: Catalogue, watch: Callable[[Path], Recording], save: Callable[[], Any]
    ) -> None:
        self.catalogue, self.watch, self.save = catalogue, watch, save
        self.done, self.unsaved = Indexed(), False
        self.named: set[Path] = set()  # files that were given themselves, not by their folder
        self.by_path: dict[str | None, list[Recording]] = defaultdict(list)
        self.by_digest: dict[str | None, list[Recording]] = defaultdict(list)
        for each in catalogue.recordings:
            self._list(each)

    def run(self, folders: Sequence[FilePath], progress: bool) -> Indexed:
        with progress_bar("Looking for new files", progress):
            files = list(dict.fromkeys(file for folder in folders for file in self._files(folder)))
            new = {file: stamp for file in files if (stamp := self._new_stamp(file))}
        if not files and not self.done.skipped:
            names = ", ".join(repr(os.fspath(folder)) for folder in folders)
            raise MediaError(f"there are no videos or photos in {names}")
        total, completed = sum(size + _OVERHEAD for size, _ in new.values()), 0
        due = time.monotonic() + SAVE_EVERY
        try:
            with progress_bar("Indexing", progress) as update:
                for count, (file, stamp) in enumerate(new.items()):
                    state = f"Indexing {count + 1:,} of {len(new):,} files"
                    update(description=state, completed=completed, total=total)
                    self._take(file, stamp)
                    completed += stamp[0] + _OVERHEAD
                    if (start := time.monotonic()) > due:
                        self._save()
                        due = time.monotonic() + max(SAVE_EVERY, 9 * (time.monotonic() - start))
                        if progress and not sys.stderr.isatty():  # where no bar is drawn
                            print(state, file=sys.stderr)
        finally:
            self._save()
        return self.done

    def _save(self) -> None:
        if self.unsaved:
            self.save()
        self.unsaved = False

    def _list(self, recording: Recording) -> None:
        self.by_path[recording.path].append(recording)
        self.by_digest[recording.digest].append(recording)

    def _files(self, given: FilePath) -> Iterator[Path]:
        if not os.fspath(given):
            raise ValueError("the path is empty")
        root = Path(os.path.abspath(os.path.expanduser(given)))  # noqa: PTH100, PTH111 (no "..")
        if not root.exists():
            raise FileNotFoundError(f"cannot index {os.fspath(given)!r}: it does not exist")
        if not root.is_dir():
            self.named.add(root)
            yield root
            return

        def refused(error: OSError) -> None:
            self.done.skipped[error.filename] = summarise(error)

        visited = set()
        for folder, folders, names in os.walk(root, onerror=refused, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:  # links may run in a circle
                folders.clear()
                continue
            visited.add(real)
            folders[:] = sorted(f for f in folders if f[0] != "." and f not in _HOUSEKEEPING)
            for file in (Path(folder, name) for name in sorted(names) if name[0] != "."):
                if is_image_name(file) or is_video_name(file):
                    yield file
                else:
                    self.done.ignored.append(str(file))

    def _new_stamp(self, file: Path) -> list[int] | None:
        if not (stamp := keyframes.stamp(file)):
            self.done.skipped[str(file)] = "it is a broken link, out of reach, or no regular file"
        elif any(each.stamp in (None, stamp) for each in self.by_path[str(file)]):
            self.done.known.append(str(file))
        else:
            return stamp
        return None

    def _take(self, file: Path, stamp: list[int]) -> None:
        path, done = str(file), self.done
        try:
            content, (taken, dated_by) = _digest(file), capture_time(file)
            if self._recognise(path, stamp, content, taken):
                return
            if content in self.catalogue.forgotten and file not in self.named:
                done.forgotten.append(path)
                return
            recording = self.watch(file)
        except (MediaError, OSError) as error:
            done.skipped[path] = getattr(error, "cause", None) or summarise(error)
            return
        recording.digest, recording.taken, recording.dated_by = content, taken, dated_by
        self.unsaved = True
        self.catalogue.forgotten.discard(content)
        # An edited file replaces itself. But a camera also uses names again, on other dates.
        stale = [
            each
            for each in self.by_path[path]
            if each.taken == taken
            or (MODIFIED in (dated_by, each.dated_by) and _shows_the_same(each, recording))
        ]
        if stale:
            self.catalogue.remove(stale)
        for each in stale:
            self.by_path[path].remove(each)
            self.by_digest[each.digest].remove(each)
        self.catalogue.add(recording)
        self._list(recording)
        done.added.append(path)
        if dated_by in (NAME, MODIFIED):
            (done.dated_by_name if dated_by == NAME else done.dated_by_modification).append(path)

    def _recognise(self, path: str, stamp: list[int], content: str, taken: datetime) -> bool:
        """Whether the memory holds this content: here, where it no longer is, or as a twin."""
        same = self.by_digest[content]
        here = [each for each in same if each.path == path]
        moved = [each for each in same if not os.path.lexists(each.path or "")]
        for each in (here or sorted(moved, key=lambda each: each.taken != taken))[:1]:
            self.by_path[each.path].remove(each)
            self.by_path[path].append(each)
            each.path, each.stamp, self.unsaved = path, stamp, True
            self.catalogue.changed()
            self.done.known.append(path)
            return True
        for each in same:
            if each.taken == taken:
                self.done.copies[path] = str(each.path)
                return True
        return False


def bar_from_index(catalogue: Catalogue, recordings: Sequence[Recording]) -> None:
    """Note their content, but not their names, so that no later run brings them back."""
    for each in recordings:
        path = Path(each.path or "")
        with suppress(OSError):
            if each.digest or (path.is_absolute() and path.is_file()):
                catalogue.forgotten.add(each.digest or _digest(path))


def _shows_the_same(old: Recording, new: Recording) -> bool:
    """Whether most of one is seen in the other, as after trimming, retouching or recording on."""

    def is_within(part: Recording, whole: Recording) -> bool:
        sample = part.vectors[:: 1 + len(part.vectors) // _COMPARED]
        seen = [find_matches(whole.vectors, row[None], False).found.any() for row in sample]
        return 2 * sum(map(bool, seen)) > len(seen)

    return is_within(old, new) or is_within(new, old)


def _digest(path: Path) -> str:
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for sample in range(_SAMPLES):
            file.seek(
                max(sample * _SAMPLE_BYTES, (size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            )
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:24]
