"""A bounded set of small pictures, so that answers need none of the source videos."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from laplace_nn.video.errors import MediaError
from laplace_nn.video.frames import read_frames

MOST_KEYFRAMES = 2000
_PIXELS = 256
_SHORTEST, _LONGEST = 0.5, 10.0  # seconds from one keyframe to the next, before any are dropped
_SAME = 0.98  # the cosine above which a frame shows nothing new


@dataclass
class Keyframes:
    """Oldest first."""

    vectors: Tensor  # [K,N], as the encoder gave them
    times: Tensor  # [K], on the memory's clock
    covers: Tensor  # [K], the seconds of footage that each stands for
    pictures: list[bytes]  # JPEG

    @classmethod
    def empty(cls, features: int) -> Self:
        times = torch.zeros(0, dtype=torch.float64)
        return cls(torch.zeros(0, features), times, times, [])

    @classmethod
    def from_extras(cls, extras: Mapping[str, Any]) -> Self:
        vectors, times, covers, sizes, data = (
            extras[f"keyframes/{name}"] for name in ("vectors", "times", "covers", "sizes", "jpeg")
        )
        pictures = [part.numpy().tobytes() for part in data.split(sizes.tolist())]
        if not len(vectors) == len(times) == len(covers) == len(pictures):
            raise ValueError("the keyframes' parts differ in length")
        return cls(vectors, times, covers, pictures)

    def as_extras(self) -> dict[str, Tensor]:
        return {
            "keyframes/vectors": self.vectors,
            "keyframes/times": self.times,
            "keyframes/covers": self.covers,
            "keyframes/sizes": torch.tensor([len(picture) for picture in self.pictures]),
            "keyframes/jpeg": torch.tensor(np.frombuffer(b"".join(self.pictures), np.uint8)),
        }

    def add(self, source: Path, vectors: Tensor, start: float, fps: float, still: bool) -> None:
        """Take keyframes from a recording whose embeddings are `vectors`."""
        stride = max(1, round(_SHORTEST * fps))
        chosen = torch.tensor([0] if still else _changes(vectors, stride, fps))
        covers = chosen.diff(append=torch.tensor([len(vectors)])).double() / fps
        every = torch.cat([self.vectors, vectors[chosen]])
        kept, self.covers = _thin(every, torch.cat([self.covers, covers]))
        self.vectors = every[kept]
        self.times = torch.cat([self.times, start + (chosen.double() + 1) / fps])[kept]
        old = len(self.pictures)
        new = _pictures(source, chosen[kept[kept >= old] - old].tolist(), stride, fps)
        self.pictures = [*(self.pictures[index] for index in kept[kept < old].tolist()), *new]


def _changes(vectors: Tensor, stride: int, fps: float) -> list[int]:
    """The frames, among every `stride`-th, at which there is something new to see."""
    chosen = [0]
    for index in range(stride, len(vectors), stride):
        if index - chosen[-1] >= _LONGEST * fps or vectors[index] @ vectors[chosen[-1]] < _SAME:
            chosen.append(index)
    return chosen


def _thin(vectors: Tensor, covers: Tensor) -> tuple[Tensor, Tensor]:
    """Which keyframes stay, and what they then cover.

    The first to go are like the one before, brief and old. Age counts footage, not gaps.
    """
    kept = torch.arange(len(vectors))
    while (excess := len(kept) - MOST_KEYFRAMES) > 0:
        age = covers.flip(0).cumsum(0).flip(0)
        change = vectors[kept].diff(dim=0).square().sum(1) + (1 - _SAME)
        cost = change * covers[1:] / (age[1:] + 60).sqrt()
        # The cheaper of each pair may go, so that one round never takes a whole scene.
        pairs = cost[: len(cost) // 2 * 2].view(-1, 2).min(1)
        cheapest = pairs.values.topk(min(excess, len(kept) // 8 + 1), largest=False).indices
        stays = torch.ones(len(kept), dtype=torch.bool)
        stays[1 + 2 * cheapest + pairs.indices[cheapest]] = False
        kept = kept[stays]
        covers = covers.new_zeros(len(kept)).index_add(0, stays.cumsum(0) - 1, covers)
    return kept, covers


def _pictures(source: Path, wanted: list[int], stride: int, fps: float) -> Iterator[bytes]:
    # A folder's images are one frame each at any rate, so none can be skipped by a lower one.
    step = 1 if source.is_dir() else stride
    frames = enumerate(read_frames(source, fps / step, progress=True))
    for index in wanted:
        image = next((frame.image for tick, frame in frames if tick * step == index), None)
        if image is None:
            raise MediaError(f"cannot read {str(source)!r}: it changed while it was being read")
        yield jpeg(image)


def jpeg(image: Image.Image) -> bytes:
    scale = min(1.0, _PIXELS / max(image.size))
    small = image.resize([max(1, round(side * scale)) for side in image.size], reducing_gap=2)
    small.info.clear()  # a photograph's comments must not reach a report
    small.save(buffer := io.BytesIO(), "JPEG", quality=70)
    return buffer.getvalue()
