"""A camera roll: nested folders of videos and photos, of which only the new ones are read."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.errors import MediaError
from laplace_nn.video.memory import keyframes, live_photos
from laplace_nn.video.memory.capture import Capture, read_capture
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.memory.intake import Intake
from laplace_nn.video.memory.walk import Found, walk
from laplace_nn.video.progress import progress_bar
from laplace_nn.video.stills import is_image_name

SAVE_EVERY = 30.0  # seconds; or less often, so that saving takes at most a tenth of the time
_OVERHEAD = 500_000  # for the progress bar: opening a file takes as long as reading these bytes

_Stamps = list[tuple[Found, list[int]]]


class Indexer:
    """One run over some folders. `save` stores the work so far."""

    def __init__(self, intake: Intake, save: Callable[[], Any]) -> None:
        self.intake, self.done, self.save = intake, intake.done, save

    def run(self, folders: Sequence[FilePath], progress: bool) -> Indexed:
        intake, done = self.intake, self.done
        with progress_bar("Looking for new files", progress):
            files = walk(folders, done)
            work = [(file, stamp) for file in files if (stamp := self._stamp_if_new(file))]
        if not (files or done.skipped or intake.unwanted(files)):
            raise MediaError(_nothing_in(folders, done))
        try:
            self._work_through(work, progress)
        finally:
            self._save()
        done.would_leave_out = intake.unwanted(files)
        intake.dating.report(done)
        return done

    def _stamp_if_new(self, file: Found) -> list[int] | None:
        """None, unless the file has to be opened: for its content, or to date it again."""
        path = str(file.path)
        if not (stamp := keyframes.stamp(file.path)):
            self.done.skipped[path] = "it is a broken link, out of reach, or no regular file"
        elif self.intake.is_current(file, stamp):
            self.done.known.append(path)
        else:
            return stamp
        return None

    def _work_through(self, work: _Stamps, progress: bool) -> None:
        total, completed = sum(size + _OVERHEAD for _, (size, _) in work), 0
        due = time.monotonic() + SAVE_EVERY
        with progress_bar("Indexing", progress) as update:
            for count, (file, stamp, capture) in enumerate(self._captures(work)):
                state = f"Indexing {count + 1:,} of {len(work):,} files"
                update(description=state, completed=completed, total=total)
                if capture:
                    with self.intake.skipping(file.path):
                        self.intake.take(file, stamp, capture)
                completed += stamp[0] + _OVERHEAD
                if time.monotonic() > due:
                    self.intake.flush()
                    start = time.monotonic()
                    self._save()
                    due = time.monotonic() + max(SAVE_EVERY, 9 * (time.monotonic() - start))
                    if progress and not sys.stderr.isatty():  # where no bar is drawn
                        print(state, file=sys.stderr)

    def _captures(self, work: _Stamps) -> Iterator[tuple[Found, list[int], Capture | None]]:
        """In the order of the walk, but a video that may be half of a Live Photo comes last."""
        photos = {live_photos.stem(file.path) for file, _ in work if is_image_name(file.path)}
        later: list[tuple[Found, list[int], Capture | None]] = []
        for file, stamp in work:
            is_video = not is_image_name(file.path)
            has_photo = is_video and live_photos.stem(file.path) in photos
            if has_photo or self.intake.is_live_video(file, stamp):
                later.append((file, stamp, None))
            elif (capture := self._capture(file)) and is_video and capture.live:
                later.append((file, stamp, capture))
            else:
                yield file, stamp, capture
        self.intake.flush()
        for file, stamp, capture in later:
            if self.intake.is_live_video(file, stamp):
                self.done.left_out[str(file.path)] = live_photos.REASON
                yield file, stamp, None
            else:
                yield file, stamp, capture or self._capture(file)

    def _capture(self, file: Found) -> Capture | None:
        with self.intake.skipping(file.path):
            return read_capture(file.path, file.sidecars)
        return None

    def _save(self) -> None:
        intake = self.intake
        try:
            intake.flush()
        finally:
            intake.replace_live_videos()
            if intake.dating.settle() or intake.unsaved:
                self.save()
            intake.unsaved = False


def _nothing_in(folders: Sequence[FilePath], done: Indexed) -> str:
    text = f"there are no videos or photos in {', '.join(repr(os.fspath(f)) for f in folders)}"
    if done.left_out:
        path, reason = next(iter(done.left_out.items()))
        text += f", but for what is left out, such as {path!r} ({reason}); give that itself"
    return text
