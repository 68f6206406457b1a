"""The encoder of a memory."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from laplace_nn.storage.memory_file import check_encoder
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, NoTextWarning
from laplace_nn.video.registry import ENCODERS, make_encoder

Samples = Callable[[], Iterable[tuple[Image.Image, Tensor]]]
PRETRAINED = ("clip", "dinov2")


class LazyEncoder:
    """Knows which encoder made a memory, and loads it only for a question that needs it."""

    def __init__(self, name: str | None, settings: dict[str, Any], identity: Any = None) -> None:
        self.name, self.settings, self.identity = name, settings, identity
        self.options: dict[str, Any] = {}  # as the user gave them
        self._encoder: FrameEncoder | None = None

    def give(self, **options: Any) -> None:
        given = {key: value for key, value in options.items() if value is not None}
        if self.name not in PRETRAINED:
            given.pop("device", None)
            if given:
                option = next(iter(given))
                owners = "clip and dinov2 encoders" if option == "model" else "clip encoder"
                raise EncoderError(f"--{option} is for the {owners}, not for {self.name}")
        if self.name == "dinov2" and "weights" in given:  # its folder holds model and weights
            if "model" in given:
                raise EncoderError("give the dinov2 encoder --model or --weights, not both")
            given["model"] = given.pop("weights")
        self.options = given

    def adopt(self, encoder: FrameEncoder, path: Path | None, samples: Samples) -> None:
        """Use `encoder`, unless the embeddings so far are another one's."""
        if self.identity is not None and not encoder.matches(self.identity, samples()):
            check_encoder(path or Path("memory"), self.identity, encoder.identity)
        self._encoder, self.name, self.identity = encoder, encoder.name, encoder.identity
        self.settings = getattr(encoder, "settings", {})

    def get(self, path: Path | None, samples: Samples) -> FrameEncoder:
        if self._encoder is None:
            self.adopt(self._make(), path, samples)
        assert self._encoder is not None
        return self._encoder

    def _make(self) -> FrameEncoder:
        if self.name is None:
            raise EncoderError(
                "this memory has no encoder, so it takes only embeddings; "
                "from Python, give encoder= to VideoMemory or to VideoMemory.load"
            )
        is_new = self.identity is None
        if not is_new and self.name not in ENCODERS:
            raise EncoderError(
                f"this memory's encoder, {self.name!r}, is not built in; "
                "from Python, give it to VideoMemory.load as encoder="
            )
        try:
            with warnings.catch_warnings():
                if is_new:
                    warnings.simplefilter("ignore", NoTextWarning)
                encoder = make_encoder(self.name, **{**self.settings, **self.options})
        except EncoderError as error:
            if is_new or self.name not in PRETRAINED or self.options.keys() - {"device"}:
                raise
            raise EncoderError(f"{error} (if the weights have moved, give --weights)") from error
        if is_new and reads_text(encoder):
            encoder.encode_text(["a"])  # fail now, and not after hours of footage
        return encoder


def reads_text(encoder: FrameEncoder) -> bool:
    return type(encoder).encode_text is not FrameEncoder.encode_text
