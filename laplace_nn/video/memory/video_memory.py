"""A memory of videos and photos that answers in human terms."""

import io
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

from PIL import Image
from torch import Tensor

from laplace_nn import EpisodicTimeline
from laplace_nn.core.durations import DAY, parse_duration
from laplace_nn.storage import sealed_file
from laplace_nn.storage.sealed_file import FilePath, MemoryFileError
from laplace_nn.video import cache
from laplace_nn.video.embedding import embed
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.frames import MAX_FPS
from laplace_nn.video.memory import answers, encoding, file, summary
from laplace_nn.video.memory import report as reports
from laplace_nn.video.memory.answers import Answer
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.dates import period, with_zone
from laplace_nn.video.memory.encoding import Media, Watcher, is_path, unit_rows
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.memory.intake import Intake, bar_from_index
from laplace_nn.video.memory.labels import read_labels
from laplace_nn.video.memory.lazy_encoder import LazyEncoder
from laplace_nn.video.memory.names import Finder
from laplace_nn.video.memory.recording import Place
from laplace_nn.video.memory.roll import Indexer
from laplace_nn.video.memory.search import Matches, search

Duration = float | str | timedelta  # seconds, or a text such as "1.5 min"

_PHOTO_SECONDS = 1.0  # in a camera roll; brief, so that a burst hardly delays what follows
_SAMPLES = 8


class VideoMemory:
    """Remembers videos and photos, and says what came after something, and when it was seen.

    Wherever a method takes a file, it also takes embeddings: a tensor or an array `[T,N]` with
    one row for each frame, or `[N]` for a still. A duration is seconds, a `timedelta`, or a text
    such as `"3 h"`.

    Args:
        encoder: `"clip"`, `"dinov2"`, `"thumbnail"` or a `FrameEncoder`. None takes only
            embeddings.
        fps: Frames a second.
        span: How far back the episodic units of `timeline()` reach.
        **options: For an encoder that is given by name: `model` and `device` for CLIP and for
            `"dinov2"`, and CLIP's `weights`.

    Attributes:
        path: The file that it was last loaded from or saved to.

    Examples:
        >>> import torch
        >>> hotel, paris, london = torch.eye(3)
        >>> memory = VideoMemory(fps=1)
        >>> memory.remember(torch.stack([hotel, paris]), name="monday")
        >>> memory.remember(torch.stack([hotel, london]), name="wednesday", gap="2 d")
        >>> print(memory.recall("2 d", cue=hotel).next[0].place)
        monday at 0:01.0
    """

    def __init__(
        self,
        encoder: str | FrameEncoder | None = None,
        fps: float = 12.0,
        span: Duration = 365 * DAY,
        **options: Any,
    ) -> None:
        if not 0 < fps <= MAX_FPS:
            raise ValueError(f"fps must be above 0 and at most {MAX_FPS}, got {fps!r}")
        self.path: Path | None = None
        self._catalogue = Catalogue(float(fps))
        self._working, self._episodic = file.timescales(fps, _seconds(span, "span"))
        self._features: int | None = None
        self._centre: Tensor | None = None  # fixed once the memory is large, and so rounded
        self._extras: dict[str, Any] = {}  # a user's own
        self._checksums: dict[Path, str | None] = {}  # of each file, as this memory last saw it
        self._original: Path | None = None  # a version 1 file that holds more than `save` writes
        self._encoder = LazyEncoder(encoder if isinstance(encoder, str) else None, {})
        self._encoder.give(**options)
        if encoder is not None:
            self._use(self.encoder if isinstance(encoder, str) else encoder)

    @property
    def fps(self) -> float:
        """Frames a second."""
        return self._catalogue.fps

    @property
    def span(self) -> float:
        """The seconds that the episodic units reach back."""
        return self._episodic.tau_max

    @property
    def encoder(self) -> FrameEncoder:
        """The memory's encoder. A loaded memory makes it when it is first needed."""
        return self._encoder.get(self.path, self._samples)

    def remember(
        self,
        video: Media,
        *,
        gap: Duration = 0.0,
        hold: Duration = 4.0,
        name: FilePath | None = None,
        taken: str | date | None = None,
        strict: bool = False,
        progress: bool = True,
    ) -> None:
        """Add a video, a still or a folder of frames after all that is there.

        Args:
            video: Its path, or its embeddings.
            gap: The time that passes before it, unless it is the very first.
            hold: How long a still is shown.
            name: What answers call it. For embeddings, the video's path gives reports pictures.
            taken: A date at which to put it, in place of `gap`.
            strict: Refuse a damaged file, of which otherwise the readable part is used.
            progress: Show a bar on stderr, if that is a terminal.
        """
        pause, shown = _seconds(gap, "gap"), _seconds(hold, "hold")
        if not shown or (pause and taken is not None):
            raise ValueError("give gap or taken, not both" if shown else "hold must be above 0")
        moment = None if taken is None else with_zone(period(taken)[0])
        if is_path(video):
            watcher = Watcher(lambda: self.encoder, self.fps, shown, strict, True, progress)
            recording = watcher.watch(video)
        else:
            unnamed = f"recording {len(self._catalogue) + 1}"
            recording = encoding.of_embeddings(unnamed, self._vectors(video), self.fps, shown)
        if name:
            recording.path = os.path.abspath(name) if os.path.isfile(name) else os.fspath(name)  # noqa: PTH100, PTH113
        recording.pause, recording.taken = pause, moment
        self._features = recording.vectors.shape[1]
        self._catalogue.add(recording)

    def index(
        self,
        *folders: FilePath,
        save_to: FilePath | None = None,
        strict: bool = False,
        progress: bool = True,
    ) -> Indexed:
        """Add the new videos and photos of nested folders, each at the time when it was taken.

        Previews, deleted files and snapshots are left out. Files that the memory holds are not
        embedded again, but their dates follow their sidecars and their new neighbours.

        Args:
            *folders: Folders, or single files.
            save_to: Save there every half minute, and at the end, also after an error or Ctrl-C.
            strict: Skip a damaged file, of which otherwise the readable part is used.
            progress: Show the progress on stderr.
        """

        def save() -> None:
            if save_to is not None:
                self.save(save_to)

        watcher = Watcher(lambda: self.encoder, self.fps, _PHOTO_SECONDS, strict)
        return Indexer(Intake(self._catalogue, watcher), save).run(folders, progress)

    def forget(self, *videos: FilePath) -> list[str]:
        """Remove files, with their embeddings and pictures: all of them, or on an error none.

        `index` then leaves them and their copies out, unless it is given the very file.

        Args:
            *videos: Paths, folders that hold them, or names as answers give them.

        Returns:
            The paths that were removed.
        """
        find = Finder(self._catalogue.names)
        paths = dict.fromkeys(path for video in videos for path in find(os.fspath(video)))
        gone = [each for each in self._catalogue.recordings if each.path in paths]
        for each in gone:
            cache.discard(str(each.cached))
        bar_from_index(self._catalogue, gone)
        self._catalogue.remove(gone)
        return list(paths)

    def __contains__(self, video: FilePath) -> bool:
        """Whether a file of this path has been remembered."""
        path = os.path.abspath(os.path.expanduser(video))  # noqa: PTH100, PTH111 (as it is stored)
        return not self._catalogue.names.keys().isdisjoint([path, os.fspath(video)])

    def recall(
        self,
        ago: Duration | None = None,
        *,
        at: str | date | None = None,
        cue: Media | None = None,
        labels: Sequence[FilePath] | Mapping[str, Media] | None = None,
        report: FilePath | None = None,
        strict: bool = False,
        threshold: float | None = None,
    ) -> Answer:
        """Ask what came after this, that time.

        Args:
            ago: When, counted back from the last frame.
            at: When, as a date such as `"2019-05-03"` or `"May 2019"`, in place of `ago`.
            cue: A clip or a still to ask about. None is the memory's last seconds.
            labels: Possible answers: texts, example files, or a dict of examples by name.
            report: Write a page there, on which a slider moves through time.
            strict: Refuse a damaged cue or example.
            threshold: The least score of a match, from 0 to 1. None adapts it to the memory.
        """
        if (ago is None) == (at is None):
            raise ValueError("give either ago or at")
        if threshold is not None and not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a score, from 0 to 1, not {threshold:g}")
        page, catalogue = reports.destination(report), self._filled()
        if ago is not None:
            pointer = answers.pointer_at_age(
                catalogue, _seconds(ago, "ago"), self._episodic.tau_min
            )
        elif at is not None:
            pointer = answers.pointer_at_date(catalogue, at)
        named = None
        if labels:
            named = read_labels(labels, lambda: self.encoder, lambda x: self._vectors(x, strict))
        vectors = None if cue is None else self._vectors(cue, strict)
        if page is None:
            return answers.answer(catalogue, [pointer], vectors, named, threshold)[0]
        stops = reports.stops(catalogue, pointer, vectors, self._episodic.tau_min)
        every = answers.answer(catalogue, stops, vectors, named, threshold)
        asked = reports.Cue.of(catalogue, cue, vectors)
        reports.write_recall(page, self.path, catalogue, asked, every)
        return every[0]

    def locate(
        self,
        image: Media | None = None,
        *,
        text: str | Media | None = None,
        threshold: float | None = None,
        top: int = 10,
        report: FilePath | None = None,
        strict: bool = False,
    ) -> Matches:
        """Find when something was seen.

        Args:
            image: A picture, or a clip of which any frame may match.
            text: A description or its embedding, in place of `image`.
            threshold: The least cosine that is a match. None adapts it to the memory.
            top: The most matches to give.
            report: Write a page there that shows the matches.
            strict: Refuse a damaged `image`.
        """
        if (text is None) == (image is None):
            raise ValueError("give either image or text")
        if threshold is not None and not -1 <= threshold <= 1:
            raise ValueError(f"threshold is a cosine, from -1 to 1, not {threshold:g}")
        if top < 1 or (isinstance(text, str) and not text.strip()):
            raise ValueError(f"top must be 1 or more, not {top}" if top < 1 else "text is empty")
        page, catalogue = reports.destination(report), self._filled()
        given = image if text is None else text
        vectors = self._vectors(
            self.encoder.encode_text([text]) if isinstance(text, str) else given, strict
        )
        found = search(catalogue, vectors, text is not None, threshold, top)
        if page is not None:
            asked = reports.Cue(f"“{text}”") if isinstance(text, str) else None
            asked = asked or reports.Cue.of(catalogue, given, vectors)
            reports.write_locate(page, self.path, catalogue, asked, found)
        return found

    def present(self) -> Place:
        """The last frame, from which ages count."""
        return self._filled().nearest(0)

    def picture(self, place: Place) -> Image.Image | None:
        """A small picture of a place: a stored one, or else one from its file if that is there."""
        jpeg = self._filled().picture(place)
        return None if jpeg is None else Image.open(io.BytesIO(jpeg))

    def info(self) -> dict[str, Any]:
        """What it holds, as `laplace-nn info --json` gives it."""
        stored = summary.of_timeline(self._empty_timeline(), self.path)
        own = {"encoder": self._encoder.identity, "features": self._features, "synapse_bytes": 0}
        return stored | own | summary.of_catalogue(self._catalogue)

    def timeline(self) -> EpisodicTimeline:
        """A copy as the layer that `save` writes. Its inputs lack `extras["centre"]`."""
        timeline, recordings = self._empty_timeline(), self._catalogue.recordings
        if self._centre is None or not self._catalogue.is_large:
            self._centre = file.centre_of(recordings, timeline.n_features)
        file.fill(timeline, self._catalogue, self._encoder, self._centre)
        return timeline

    def save(self, path: FilePath, *, force: bool = False) -> None:
        """Write one file, whole or not at all.

        A file that has changed since this memory was loaded from it or saved to it raises
        `MemoryFileError`, unless `force`. Any other file of that name is replaced.
        """
        target = sealed_file.resolve(path)
        with sealed_file.locked(target):
            known = None if force or not target.exists() else self._checksums.get(target)
            if known and sealed_file.stated_checksum(target) != known:
                raise MemoryFileError(
                    f"{str(target)!r} has changed since this memory was loaded or saved, and "
                    "saving would lose that change; use VideoMemory.editing(path), or force=True"
                )
            if target == self._original and target.exists():
                file.keep_original(target)
                self._original = None
            self._checksums.pop(target, None)  # Ctrl-C may come between the next two lines
            self.timeline().save(target)
            self._checksums[target] = sealed_file.stated_checksum(target)
        self.path = Path(path)

    @classmethod
    def load(
        cls, path: FilePath, encoder: str | FrameEncoder | None = None, **options: Any
    ) -> Self:
        """The memory that `save` or a command wrote, in this release or an earlier one.

        Args:
            path: The file.
            encoder: The encoder that made it, if that is not built in. A name is only checked.
            **options: The encoder's `device`. If they have moved, CLIP's `weights`, or the `model`
                of `"dinov2"`.
        """
        target = sealed_file.resolve(path)
        (opened, checksum), memory = file.load(target), cls()
        timeline = opened.timeline
        memory.path, memory._checksums = Path(path), {target: checksum}
        memory._catalogue, memory._encoder = file.read(opened, target)
        memory._working, memory._episodic = timeline.working, timeline.episodic
        if memory._catalogue or memory._encoder.name:
            memory._features, memory._centre = timeline.n_features, timeline.extras["centre"]
        memory._extras = file.foreign(timeline.extras)
        if timeline.extras["video"]["version"] == 1 and memory._catalogue.is_large:
            memory._original = target
        if isinstance(encoder, str) and encoder != (name := memory._encoder.name):
            made = "no encoder" if name is None else f"the {name} encoder"
            raise MemoryFileError(
                f"{str(path)!r} was made with {made}, and cannot be used with {encoder}"
            )
        memory._encoder.give(**options)
        if isinstance(encoder, FrameEncoder):
            memory._use(encoder)
        return memory

    @classmethod
    @contextmanager
    def editing(
        cls,
        path: FilePath,
        create: Callable[[], Self] | None = None,
        *,
        timeout: float | None = None,
        **options: Any,
    ) -> Iterator[Self]:
        """`load`, run the block, and `save` unless it raised, while other writers wait.

        Args:
            path: The file.
            create: Makes the memory if there is no file yet.
            timeout: Seconds to wait for another writer before raising `TimeoutError`.
            **options: Those of `load`.
        """
        target = sealed_file.resolve(path)
        with sealed_file.locked(target, timeout):
            memory = cls.load(path, **options) if create is None or target.exists() else create()
            yield memory
            memory.save(path)

    def _use(self, encoder: FrameEncoder) -> None:
        features = encoder.encode_images([Image.new("RGB", (8, 8), "red")]).shape[1]
        self._encoder.adopt(encoder, self.path, self._samples)
        if self._features not in (None, features):
            raise ValueError(f"the encoder gives {features} features, not {self._features}")
        self._features = features

    def _samples(self) -> Iterator[tuple[Image.Image, Tensor]]:
        """Some pictures with their embeddings, by which an encoder can be recognised."""
        stored = [(each, frame) for each in self._catalogue.recordings for frame in each.pictures]
        for each, frame in stored[:: 1 + len(stored) // _SAMPLES]:
            vector = each.vectors[each.steps_of([frame], self.fps)][0]
            yield Image.open(io.BytesIO(each.pictures[frame])), vector

    def _vectors(self, given: Any, strict: bool = False) -> Tensor:
        if is_path(given):
            return embed(given, self.encoder, self.fps, strict=strict).vectors
        return unit_rows(given, self._features)

    def _filled(self) -> Catalogue:
        if not self._catalogue:
            raise ValueError("this memory is empty; remember something first")
        return self._catalogue

    def _empty_timeline(self) -> EpisodicTimeline:
        features, dt = self._features or 1, 1 / self.fps
        timeline = EpisodicTimeline(features, self._working, self._episodic, dt, "history")
        timeline.extras = dict(self._extras)
        return timeline


def _seconds(duration: Duration, name: str) -> float:
    if isinstance(duration, str):
        return parse_duration(duration, name)
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else float(duration)
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{name} must be a finite duration of 0 or more, not {duration!r}")
    return seconds
