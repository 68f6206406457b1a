"""DINOv2, or another image model in its place."""

import json
import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.video.clip_identity import weights_hash
from laplace_nn.video.device import check_device
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, summarise
from laplace_nn.video.pretrained.backbone import Backbone, Tokens
from laplace_nn.video.pretrained.files import ModelFiles
from laplace_nn.video.rgb import to_rgb

POOLINGS = ("mean", "class")
BATCH = 32
CPU_BATCH = 4  # Larger batches outgrow the processor's cache, and are slower.
# A large picture is first averaged down by a whole factor, but to no less than this many times
# the model's input. The model's own resampling would take as long as the model.
OVERSAMPLING = 2
_SQUARE, _INPUT = 256, 224  # DINOv2's published preprocessing resizes to one, and crops the other


def pool(tokens: Tokens, pooling: str) -> Tensor:
    """``[B, N]``: one vector for each picture."""
    if pooling == "mean":
        return tokens.patches.mean(1)
    if tokens.class_token is None:
        raise EncoderError("this model has no class token; use the pooling 'mean'")
    return tokens.class_token


class Dinov2Encoder(FrameEncoder):
    """DINOv2, or any other image model of transformers or timm, with its own preprocessing.

    DINOv2 first has each picture squeezed into a square: its central crop would lose more than half
    of a video's frame, and with that many places.

    It has the weights that were asked for, or is not made. It runs no code of the model's
    repository, and reads no text: of a model with two towers, it takes that for images. Models of
    text, sound or video, encoder-decoders, quantised models, and those that need more than pixels
    are refused. A large picture is first averaged down to twice the model's input, which keeps a
    cosine of 0.99 with the exact embedding.

    Args:
        model: A name on the Hugging Face hub (downloaded once), one of timm's names, or a folder.
        device: Where the model runs; by default CUDA if there is one, else the CPU.
        pooling: ``"mean"`` of the last layer's patches or spatial map, or its ``"class"`` token.
            The mean finds more places. Models that show no patches give their own pooled vector.

    Raises:
        EncoderError: It is not an image model, or its weights are missing, damaged or do not fit.
    """

    name = "dinov2"
    enough_side: int

    def __init__(
        self,
        model: str | os.PathLike[str] = "facebook/dinov2-small",
        device: str | torch.device | None = None,
        *,
        pooling: str = "mean",
    ) -> None:
        if pooling not in POOLINGS:
            raise EncoderError(f"pooling must be {' or '.join(POOLINGS)}, got {pooling!r}")
        if not isinstance(model, str | os.PathLike) or not model:
            raise EncoderError(f"the model must be a name or a folder, got {model!r}")
        self.device, self.pooling = check_device(device), pooling
        files = ModelFiles(os.fspath(model))
        with _loading(files.source):
            self._backbone = backbone = _load(files)
            backbone.module.to(self.device, torch.float32).eval().requires_grad_(False)
            pixels = backbone.prepare(Image.new("RGB", (64, 64), "grey"))
            self.enough_side = OVERSAMPLING * max(pixels.shape[1:])
            is_dinov2 = backbone.architecture == "dinov2" and pixels.shape[1:] == (_INPUT, _INPUT)
            self._square = _SQUARE if is_dinov2 else None
            self._n_features = self._forward(pixels[None]).shape[1]
        self.settings = {"model": files.source, "pooling": pooling}
        self.identity = {
            "encoder": self.name,
            "model": backbone.architecture,
            "pooling": pooling,
            "weights": weights_hash(backbone.module),
            "settings": _stated(backbone.settings),
            "preprocessing": _stated({**backbone.preprocessing, "squeezed_to": self._square}),
        }

    def encode_images(self, images: Sequence[Image.Image]) -> Tensor:
        images, batch = list(images), CPU_BATCH if self.device.type == "cpu" else BATCH
        vectors = [torch.empty(0, self._n_features, dtype=torch.float32, device="cpu")]
        for start in range(0, len(images), batch):
            prepared = map(self._prepare, images[start : start + batch])
            # Some models keep a picture's shape, and padding would change its embedding.
            for _, alike in groupby(prepared, key=Tensor.size):
                vectors.append(self._forward(torch.stack(list(alike))))
        return torch.cat(vectors)

    def _prepare(self, image: Image.Image) -> Tensor:
        image = to_rgb(image)
        factor = min(image.size) // self.enough_side
        image = image.reduce(factor) if factor > 1 else image
        if self._square and image.width != image.height:
            image = image.resize((self._square, self._square), Image.Resampling.BICUBIC)
        return self._backbone.prepare(image)

    @torch.no_grad()
    def _forward(self, pixels: Tensor) -> Tensor:
        # A caller's mixed precision must not change what the cache keeps under this identity.
        with torch.autocast(self.device.type, enabled=False):
            tokens = self._backbone.tokens(pixels.to(self.device, torch.float32))
            vectors = pool(tokens, self.pooling).cpu()
        if not vectors.isfinite().all():
            raise EncoderError("the model gave non-finite embeddings; its weights are damaged")
        return normalize(vectors, dim=1)


def _load(files: ModelFiles) -> Backbone:
    """Each library takes seconds to import, so only the one that is needed is."""
    if "architecture" in files.config:
        from laplace_nn.video.pretrained.from_timm import load
    else:
        from laplace_nn.video.pretrained.from_transformers import load
    return load(files)


@contextmanager
def _loading(source: str) -> Iterator[None]:
    """Leaves the random numbers as they were, and turns any failure into one line."""
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    except EncoderError:
        raise
    except Exception as error:  # Both libraries raise all kinds.
        if any(isinstance(each, pickle.UnpicklingError) for each in (error, error.__cause__)):
            raise EncoderError(
                f"the weights of {source!r} are not plain tensors, and anything else could run "
                "code; use weights in the safetensors format"
            ) from error
        raise EncoderError(
            f"cannot use {source!r}: its files are damaged or do not belong together, or the "
            f"model needs more than a picture ({summarise(error)})"
        ) from error


def _stated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON gives them back, so that a stored identity equals this one."""
    stated = {key: value for key, value in settings.items() if value is not None}
    return json.loads(json.dumps(stated))
