"""Streaming video decoding with PyAV, which carries on past damage as a player does."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer

from laplace_nn.video.clock import Clock, has_flag, kind
from laplace_nn.video.damage import Damage, Report
from laplace_nn.video.display import Display
from laplace_nn.video.errors import summarise, unreadable
from laplace_nn.video.integrity import is_motion_jpeg
from laplace_nn.video.picture import Picture

# FFmpeg would draw text files as a terminal, and follow playlists to other files and hosts.
NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
NOT_MEDIA = "it is not a video or image, or is truncated"
INDEXED = {"mov", "matroska"}
REORDERED = 16  # The most frames that a codec may store out of order.


def video_pictures(path: Path, damage: Damage, near: float = 0.0) -> Iterator[Picture]:
    """A video's pictures in order. Those that are gone by ``near`` seconds may be left out."""
    report = partial(damage.report, path)
    reached = yield from _pictures(path, report, near, threads=True)
    if reached is not None:
        # Damage among the last frames makes PyAV drop all that its threads still hold.
        rest = _pictures(path, report, max(near, reached), threads=False)
        yield from (picture for picture in rest if picture.start > reached)


def _pictures(
    path: Path, report: Report, near: float, threads: bool
) -> Generator[Picture, None, float | None]:
    """If threads lost the end of the video, returns the time of the last picture before it."""
    with open_video(path) as container:
        stream = _video_stream(path, container)
        # Without timestamps, lost frames would go unnoticed.
        threads = threads and not has_flag(container, av.format.Flags.no_timestamps)
        stream.thread_type = "AUTO" if threads else "SLICE"
        decoder = _Decoder(container, stream)
        frames = decoder.frames()
        first = next(frames, None)
        if first is None:
            if threads:
                return -1.0
            if kind(container) == "image2":  # FFmpeg went by the name's ending.
                raise unreadable(path, NOT_MEDIA)
            raise unreadable(path, "its video stream has no frames that can be decoded")
        display = Display(path, first.frame, report)
        clock = Clock(container, stream, first.frame, report)
        total = container.duration / av.time_base if container.duration else None

        if near > clock.lead and first.frame.pts is not None and kind(container) in INDEXED:
            assert stream.time_base is not None
            decoder.seek(first.frame.pts + int((near - clock.lead) / stream.time_base))
            frames = decoder.frames()
            first = next(frames, None)
            if first is None or first.frame.pts is None or clock.time(first.frame) > near:
                # The index is missing or wrong.
                return (yield from _pictures(path, report, 0.0, threads))

        for shown, following in pairwise(chain([first], frames, [None])):
            assert shown is not None
            start, end = clock.advance(shown.frame, following.frame if following else None)
            if decoder.failed or shown.frame.is_corrupt:
                report(f"the video is damaged, first near {max(start, 0):.1f} s")
            yield Picture(start, end, partial(display, *shown), total)
        return start if threads and decoder.lost_the_end() else None


class _Decoded(NamedTuple):
    frame: av.VideoFrame
    pixel_aspect: Fraction | None


class _Decoder:
    """Decodes a stream packet by packet. Where one cannot be, it sets ``failed`` and goes on."""

    def __init__(self, container: InputContainer, stream: av.VideoStream) -> None:
        self.failed = False
        self._container, self._stream = container, stream
        self._broadcast = has_flag(container, av.format.Flags.ts_discont)
        self._started = False
        self._first_aspect: Fraction | None = None
        self._aspect: Fraction | None = None
        self._stamps_in: deque[int] = deque(maxlen=REORDERED)
        self._stamps_out: deque[int | None] = deque(maxlen=2 * REORDERED)

    def frames(self) -> Iterator[_Decoded]:
        for packet in self._packets():
            if packet is not None and packet.pts is not None and not packet.is_discard:
                self._stamps_in.append(packet.pts)
            try:
                frames = self._stream.decode(packet)
            except av.FFmpegError:
                # A broadcast is joined at any point, so its first packets may lack their context.
                self.failed |= self._started or not self._broadcast
                continue
            for frame in frames:
                if frame.key_frame or not self._started:
                    self._follow_aspect()
                self._started = True
                self._stamps_out.append(frame.pts)
                yield _Decoded(frame, self._aspect)

    def seek(self, stamp: int) -> None:
        """Go to the key frame before a timestamp. With a broken index, this may land anywhere."""
        self._stamps_in.clear()
        self._stream.codec_context.flush_buffers()
        with suppress(av.FFmpegError):
            self._container.seek(stamp, stream=self._stream)

    def lost_the_end(self) -> bool:
        """Whether the picture that should come last went in, and did not come out."""
        return bool(self._stamps_in) and max(self._stamps_in) not in self._stamps_out

    def _packets(self) -> Iterator[av.Packet | None]:
        """The stream's packets as far as they can be read, then ``None`` to drain the decoder."""
        try:
            yield from (packet for packet in self._container.demux(self._stream) if packet.size)
        except (av.FFmpegError, IndexError):  # PyAV's, when damage looks like a new stream.
            self.failed = True
        yield None

    def _follow_aspect(self) -> None:
        """The pixels' shape changes at key frames. Until it does, a container's word goes first."""
        coded = self._stream.codec_context.sample_aspect_ratio
        if not self._started:
            self._first_aspect = coded
        stated = self._stream.sample_aspect_ratio
        changed = self._broadcast or coded != self._first_aspect
        self._aspect = (coded or stated) if changed else stated


@contextmanager
def open_video(path: Path) -> Iterator[InputContainer]:
    """A file as a PyAV container. FFmpeg's errors, also within the block, become `MediaError`."""
    opened = False
    try:
        # With a file object and no protocols, no name or content makes FFmpeg open anything else.
        with (
            path.open("rb") as file,
            av.open(
                file,
                "r",
                format="mjpeg" if is_motion_jpeg(path) else None,
                container_options={"protocol_whitelist": "none"},
                metadata_errors="ignore",
            ) as container,
        ):
            opened = True
            yield container
    except (av.FFmpegError, OSError) as error:
        cause = "the video is damaged" if opened else NOT_MEDIA
        raise unreadable(path, f"{cause} ({summarise(error)})") from error


def _video_stream(path: Path, container: InputContainer) -> av.VideoStream:
    if kind(container) in NOT_VIDEO:
        raise unreadable(path, "it is text, not a video or image")
    cover_art = av.stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover_art]
    if not streams:
        only_audio = container.streams.audio
        raise unreadable(path, "it has audio but no video" if only_audio else "it has no video")
    best = container.streams.best("video")
    stream = next((stream for stream in streams if stream is best), streams[0])
    if stream.codec_context is None:
        raise unreadable(path, "there is no decoder for its video codec")
    return stream
