"""`data=paper`: the authors' three clips, with random vectors between the episodes."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import av
import numpy as np
import torch
from PIL import Image
from torch.nn.functional import normalize

from laplace_nn.experiments import download
from laplace_nn.experiments.paris_london.rendered import other_views
from laplace_nn.experiments.paris_london.trip import FILLER_FRAMES, Clip, Trip, edit
from laplace_nn.video import FrameEncoder
from laplace_nn.video.cache import default_folder

_LARGEST_FILE = 100 * 2**20  # GitHub's own limit.


class PaperFootage:
    """Keeps `clips` (each a `file`, its `sha1` and a `stride`) from `url` in `root`."""

    name = "paper"

    def __init__(self, root: str | None, url: str, clips: Mapping[str, Mapping[str, Any]]) -> None:
        self.root = Path(root).expanduser() if root else default_folder("paper")
        self.url = url.rstrip("/")
        self.clips = clips

    def load(self, encoder: FrameEncoder, examples: bool, seed: int, folder: Path) -> Trip:
        paths = {scene: self.fetch(scene) for scene in self.clips}
        clips = {
            scene: Clip.read(path, encoder, _frame_rate(path) / self.clips[scene]["stride"])
            for scene, path in paths.items()
        }
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(FILLER_FRAMES, clips["hotel"].vectors.shape[1], generator=generator)
        clips["filler"] = Clip(normalize(noise, dim=1), _static)
        if examples:
            clips["rome"] = other_views("rome", seed, encoder)  # The authors have no Rome footage.
        return edit(clips, examples)

    def fetch(self, scene: str) -> Path:
        """The clip's file, downloaded if it is absent. Only a checked download is ever kept."""
        name, expected = self.clips[scene]["file"], self.clips[scene]["sha1"]
        path, url = self.root / name, f"{self.url}/{quote(name)}"
        if path.exists():
            if blob_hash(path.read_bytes()) != expected:
                raise ValueError(f"{str(path)!r} has the wrong hash: delete it to download it anew")
            return path
        advice = f"put the file into {str(self.root)!r} yourself, or use data=rendered"
        with download.explained(url, advice):
            content = download.fetch(url, _LARGEST_FILE)
        if (found := blob_hash(content)) != expected:
            raise ValueError(f"{url} has the hash {found} instead of {expected}; it was not kept")
        with download.drafted(path) as draft:
            draft.write_bytes(content)
        return path


def blob_hash(content: bytes) -> str:
    """What `git hash-object` prints."""
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def _frame_rate(path: Path) -> float:
    with path.open("rb") as file, av.open(file, "r") as container:
        rate = container.streams.video[0].guessed_rate
    if not rate:
        raise ValueError(f"{str(path)!r} states no frame rate")
    return float(rate)


def _static(index: int) -> Image.Image:
    """Stands for a random vector in the film strip."""
    return Image.fromarray(np.random.default_rng(index).integers(0, 256, (36, 64, 3), np.uint8))
