"""An episodic timeline of video frames, with what it takes to answer in human terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.core.durations import say_duration
from laplace_nn.storage.memory_file import check_encoder
from laplace_nn.storage.sealed_file import refusal
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError
from laplace_nn.video.memory.catalogue import Catalogue, Recording
from laplace_nn.video.memory.keyframes import Keyframes
from laplace_nn.video.progress import progress_bar
from laplace_nn.video.registry import make_encoder

VERSION = 1  # of `extras["video"]` and the keyframes
_UNITS_PER_DECADE = 16
_BLOCK = 2**15  # frames written at a time
# The centre is the mean embedding, but no longer than this. Or the only picture of a memory would
# be written as zeros, and no direction would tell which embedding it came from.
_LONGEST_CENTRE = 0.95


def new_timeline(encoder: FrameEncoder, fps: float, span: float) -> EpisodicTimeline:
    """An empty memory for episodes of some seconds, at any age up to `span`.

    Post's method at order 16 tells ages a factor of 2 apart, with fewer synapses than CME needs.
    """
    shortest = max(1.0, 2 / fps)
    if span < 10 * shortest:
        raise ValueError(f"--span must be at least {say_duration(10 * shortest)}")
    units = 1 + round(_UNITS_PER_DECADE * math.log10(span / (2 * shortest)))
    features = encoder.encode_images([Image.new("RGB", (8, 8))]).shape[1]
    working = Timescales(shortest, 8 * shortest, 6)
    episodic = Timescales(2 * shortest, span, units, order=16, g=1)
    timeline = EpisodicTimeline(features, working, episodic, dt=1 / fps)
    maker = {"name": encoder.name, "settings": encoder.settings}
    timeline.extras = {
        "encoder": encoder.identity,
        "centre": torch.zeros(features),
        "video": {"version": VERSION, "encoder": maker, "fps": fps, "frames": 0, "recordings": []},
    }
    return timeline


def elapsed(timeline: EpisodicTimeline) -> float:
    """The time since the first write, gaps included, in the longest batch row."""
    if timeline.gaps.ndim == 1:
        return 0.0
    folded = timeline.moment_times[..., 1].amax(1) if is_folded(timeline) else 0
    return round(float((timeline.gaps.sum(1) + folded).max()), 6)  # the sum is not exact


def is_folded(timeline: EpisodicTimeline) -> bool:
    return timeline.synapses.ndim > 1


class VideoMemory:
    """`timeline` holds each frame's embedding minus `centre`. The rest lives in its `extras`."""

    def __init__(self, timeline: EpisodicTimeline, path: Path) -> None:
        self.timeline, self.path = timeline, path
        extras = timeline.extras
        if "video" not in extras:
            raise refusal(path, "`remember` did not make it, so it lists no videos; use Python")
        try:
            video = extras["video"]
            if video["version"] > VERSION:
                raise refusal(path, "a newer laplace-nn made it; upgrade laplace-nn")
            self.encoder_name: str = video["encoder"]["name"]
            self.encoder_settings: dict[str, Any] = dict(video["encoder"]["settings"])
            self.fps, self.frames = float(video["fps"]), int(video["frames"])
            self.centre: Tensor = extras["centre"]
            recordings = [Recording(**entry) for entry in video["recordings"]]
            empty = Keyframes.empty(timeline.n_features)
            self.keyframes = Keyframes.from_extras(extras) if recordings else empty
        except (KeyError, TypeError, RuntimeError) as error:
            raise refusal(path, f"its list of videos is damaged ({error!r})") from error
        self.catalogue = Catalogue(recordings, self.fps, elapsed(timeline))
        if recordings and recordings[-1].start >= self.catalogue.now:
            raise refusal(path, "it was reset, and no longer holds the videos that it lists")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(EpisodicTimeline.load(path), path)

    def encoder(self, **changes: str | None) -> FrameEncoder:
        """The encoder that made this memory, perhaps with its weights in another place."""
        try:
            encoder = open_encoder(self.encoder_name, self.encoder_settings, **changes)
        except EncoderError as error:
            if self.encoder_name != "clip" or any(changes.values()):
                raise
            raise EncoderError(f"{error} (if the weights have moved, give --weights)") from error
        check_encoder(self.path, self.timeline.extras.get("encoder"), encoder.identity)
        self.encoder_settings = encoder.settings
        return encoder

    def shown(self, vectors: Tensor, hold: float) -> Tensor:
        """A file's embeddings as they are played: a still stays for `hold` seconds."""
        return vectors if len(vectors) > 1 else vectors.expand(max(1, round(hold * self.fps)), -1)

    def uncentred(self, directions: Tensor) -> Tensor:
        """The embeddings, which have unit length, that lie in these directions from the centre."""
        unit, centre = normalize(directions, dim=-1), self.centre.to(directions)
        along = unit @ centre
        reach = (along.square() + 1 - centre @ centre).sqrt() - along
        return unit.mul_(reach[:, None]).add_(centre)

    def append(self, clips: Sequence[tuple[Path, Tensor]], gap: float, hold: float) -> None:
        """Write files with their embeddings, each `gap` seconds after whatever came before."""
        played = [self.shown(vectors, hold) for _, vectors in clips]
        if not is_folded(self.timeline):
            self._recentre(played)
        for (source, vectors), frames in zip(clips, played, strict=True):
            if gap and self.frames:
                self.timeline.wait(gap)
                self.catalogue.now += gap
            still = len(vectors) == 1
            recording = self.catalogue.add(str(source.absolute()), len(frames), still)
            self.keyframes.add(source, frames, recording.start, self.fps, still)
            with progress_bar(f"Remembering {source.name}", len(frames) > _BLOCK) as update:
                for start in range(0, len(frames), _BLOCK):
                    update(completed=start, total=len(frames))
                    self.timeline.write(frames[None, start : start + _BLOCK] - self.centre)
            self.frames += len(frames)
        extras = self.timeline.extras
        extras |= {"centre": self.centre, **self.keyframes.as_extras()}
        extras["video"] |= {
            "encoder": {"name": self.encoder_name, "settings": self.encoder_settings},
            "frames": self.frames,
            "recordings": [asdict(recording) for recording in self.catalogue.recordings],
        }

    def _recentre(self, coming: Sequence[Tensor]) -> None:
        """Move the centre to the mean of all frames, and write the old ones again around it.

        So a first short clip does not decide the centre. Synapses cannot be written again, but
        they begin only after hours of footage, when the mean has settled.
        """
        timeline, old = self.timeline, self.centre
        total, count = sum(part.sum(0).double() for part in coming), sum(map(len, coming))
        inputs, gaps = timeline.inputs, timeline.gaps
        seen = inputs.any(-1, keepdim=True)  # a gap is zeros, and stays so
        if self.frames:
            total, count = total + inputs[0].sum(0) + seen.sum() * old, count + int(seen.sum())
        mean = torch.as_tensor(total / count)
        self.centre = (mean * (_LONGEST_CENTRE / mean.norm()).clamp(max=1)).float()
        if self.frames:
            timeline.reset()
            timeline.write(inputs.addcmul(seen, old - self.centre), gaps)


def open_encoder(name: str, settings: Mapping[str, Any], **changes: str | None) -> FrameEncoder:
    """A built-in encoder. `changes` are CLIP's options, None where the user gave none."""
    given = {key: value for key, value in changes.items() if value is not None}
    if name != "clip":
        given.pop("device", None)
        if given:
            raise EncoderError(f"--{next(iter(given))} is for the clip encoder, not for {name}")
    return make_encoder(name, **{**settings, **given})
