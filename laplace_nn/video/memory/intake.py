"""What becomes of each file of a camera roll: it is known, left out, or added."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from laplace_nn.video.embedding import is_full
from laplace_nn.video.errors import MediaError, summarise
from laplace_nn.video.memory import likeness, live_photos
from laplace_nn.video.memory.capture import MODIFIED, NAME, Capture, fingerprint
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.dating import Dating
from laplace_nn.video.memory.encoding import Photo, Watcher
from laplace_nn.video.memory.housekeeping import BIN
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.memory.live_photos import LivePhotos
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.memory.walk import Found, passed_over
from laplace_nn.video.stills import is_image_name


class _Waiting(NamedTuple):
    """A photo that will be encoded in one batch with the next ones."""

    photo: Photo
    digest: str
    capture: Capture


class Intake:
    """Changes a catalogue during one run of `index`, and keeps the account in `done`."""

    def __init__(self, catalogue: Catalogue, watcher: Watcher) -> None:
        self.done, self.unsaved = Indexed(), False
        self.dating = Dating(catalogue)
        self._catalogue, self._watcher, self._live = catalogue, watcher, LivePhotos(catalogue)
        self._waiting: list[_Waiting] = []
        self._by_path: dict[str | None, list[Recording]] = defaultdict(list)
        self._by_digest: dict[str | None, list[Recording]] = defaultdict(list)
        self._sizes = {each.stamp[0] for each in catalogue.recordings if each.stamp}
        for each in catalogue.recordings:
            self._list(each)

    def is_current(self, file: Found, stamp: list[int]) -> bool:
        """Whether the memory holds it as it is, dated by today's rules and today's sidecars."""
        held, sidecars = self._held(str(file.path), stamp), fingerprint(file.sidecars)
        captures = (each.capture for each in held if each.dated_by)
        return bool(held) and all(each and each.sidecars == sidecars for each in captures)

    def is_live_video(self, file: Found, stamp: list[int]) -> bool:
        """Whether an earlier run found it to be half of a Live Photo. It need not be opened."""
        return self._live.is_paired(stamp) and not (file.named or stamp[0] in self._sizes)

    def take(self, file: Found, stamp: list[int], capture: Capture) -> None:
        path = str(file.path)
        if not is_image_name(file.path):
            self.flush()
        if held := self._held(path, stamp):
            self._know(path, [each for each in held if each.dated_by], capture)
            return
        # What is left out anyway is hashed only if the memory may hold it.
        if stamp[0] not in self._sizes and self._leaves_out(file, stamp, capture):
            return
        content = likeness.digest(file.path)
        if any(each.digest == content for each in self._waiting):
            self.flush()
        if self._recognise(path, stamp, content, capture) or self._leaves_out(file, stamp, capture):
            return
        if content in self._catalogue.forgotten and not file.named:
            self._live.forget(file.path, capture)
            self.done.forgotten.append(path)
        elif isinstance(watched := self._watcher.open(file.path), Photo):
            self._waiting.append(_Waiting(watched, content, capture))
            if is_full([each.photo.image for each in self._waiting]):
                self.flush()
        else:
            self._add(watched, content, capture)

    def flush(self) -> None:
        """Encode and add the photos that wait."""
        batch, self._waiting = self._waiting, []
        if len(batch) > 1:
            try:
                recordings = self._watcher.of_photos([each.photo for each in batch])
            except Exception:  # it comes again below, and costs no photo but the one at fault
                recordings = []
            for each, recording in zip(batch, recordings, strict=False):
                self._add(recording, each.digest, each.capture)
            del batch[: len(recordings)]
        for each in batch:
            with self.skipping(each.photo.source):
                self._add(self._watcher.of_photos([each.photo])[0], each.digest, each.capture)

    @contextmanager
    def skipping(self, path: Path) -> Iterator[None]:
        """A file that cannot be read does not end the run."""
        try:
            yield
        except (MediaError, OSError) as error:
            self.done.skipped[str(path)] = getattr(error, "cause", None) or summarise(error)

    def replace_live_videos(self) -> None:
        """A Live Photo whose video came in an earlier run ends as if both had come at once."""
        gone = [each for each in self._live.superseded() if each in self._by_path[each.path]]
        for each in gone:
            photo = self._live.photo_of_held(each)
            assert photo and each.capture
            self._live.pair(photo, each.capture, each.stamp)
            self.done.left_out[str(each.path)] = live_photos.REASON
        self._remove(gone)
        paths = {each.path for each in gone}
        self.done.known = [path for path in self.done.known if path not in paths]

    def unwanted(self, files: Sequence[Found]) -> dict[str, str]:
        """Why each of some files that the memory holds would now be left out."""
        walked, reasons = {str(file.path): file for file in files}, {}
        for each in self._catalogue.recordings:
            file = walked.get(path := str(each.path))
            if file is None and each.dated_by and (reason := passed_over(path, self.done)):
                reasons[path] = reason
            elif file and not file.named and each.capture and each.capture.deleted:
                reasons[path] = BIN
            elif file and not file.named and self._live.photo_of_held(each):
                reasons[path] = live_photos.REASON
        return reasons

    def _held(self, path: str, stamp: list[int]) -> list[Recording]:
        return [each for each in self._by_path[path] if each.stamp in (None, stamp)]

    def _list(self, recording: Recording) -> None:
        self._by_path[recording.path].append(recording)
        self._by_digest[recording.digest].append(recording)

    def _remove(self, gone: list[Recording]) -> None:
        if gone:
            self._catalogue.remove(gone)
            self.unsaved = True
        for each in gone:
            self._by_path[each.path].remove(each)
            self._by_digest[each.digest].remove(each)

    def _leaves_out(self, file: Found, stamp: list[int], capture: Capture) -> bool:
        """Whether its tags or its sidecars show that it is no part of the roll."""
        path, done = str(file.path), self.done
        if file.named:
            return False
        if photo := self._live.photo_of(file.path, capture):
            self.unsaved |= self._live.pair(photo, capture, stamp)
            done.left_out[path] = live_photos.REASON
        elif capture.deleted:
            done.left_out[path] = BIN
        elif self._live.is_forgotten(file.path, capture):
            done.forgotten.append(path)
        else:
            return False
        return True

    def _add(self, recording: Recording, content: str, capture: Capture) -> None:
        path, done = str(recording.path), self.done
        recording.digest = content
        self.dating.give(recording, capture)
        self.unsaved = True
        self._catalogue.forgotten.discard(content)
        self._remove([each for each in self._by_path[path] if likeness.is_edit(each, recording)])
        self._catalogue.add(recording)
        self._list(recording)
        self._live.add(recording, is_new=True)
        done.added.append(path)
        if (source := capture.source) in (NAME, MODIFIED):
            (done.dated_by_name if source == NAME else done.dated_by_modification).append(path)

    def _know(self, path: str, held: list[Recording], capture: Capture) -> None:
        self.unsaved = True
        for each in held:
            self.dating.give(each, capture)
            self._live.add(each, is_new=False)
        self._catalogue.changed()
        self.done.known.append(path)

    def _recognise(self, path: str, stamp: list[int], content: str, capture: Capture) -> bool:
        """Whether the memory holds this content: here, where it no longer counts, or as a twin."""
        same = self._by_digest[content]
        here = [each for each in same if each.path == path]
        apart = [each for each in same if passed_over(str(each.path), self.done)]
        moved = [each for each in same if not os.path.lexists(each.path or "")] or apart
        moved.sort(key=lambda each: not likeness.same_time(each, capture))
        for each in (here or moved)[:1]:
            if not here and each in apart:
                self.done.notes[path] = f"it takes the place of its copy {each.path!r}"
            same_name = Path(each.path or "").name == Path(path).name
            if each.capture and same_name and each.capture.sidecars == capture.sidecars:
                capture = each.capture  # only its modification time could say something else
            self._by_path[each.path].remove(each)
            self._by_path[path].append(each)
            each.path, each.stamp = path, stamp
            self._know(path, [each], capture)
            return True
        for each in same:
            if likeness.is_copy(each, capture):
                self.done.copies[path] = str(each.path)
                return True
        return False


def bar_from_index(catalogue: Catalogue, recordings: Sequence[Recording]) -> None:
    """Note their content, but not their names, so that no later run brings them back."""
    live = LivePhotos(catalogue)
    for each in recordings:
        path = Path(each.path or "")
        if each.capture:
            live.forget(path, each.capture)
        with suppress(OSError):
            if each.digest or (path.is_absolute() and path.is_file()):
                catalogue.forgotten.add(each.digest or likeness.digest(path))
