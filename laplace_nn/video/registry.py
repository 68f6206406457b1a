"""The built-in encoders by name."""

import inspect
from collections.abc import Callable
from typing import Any

from laplace_nn.video.clip import ClipEncoder
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError
from laplace_nn.video.pretrained.encoder import Dinov2Encoder
from laplace_nn.video.thumbnail import ThumbnailEncoder

ENCODERS: dict[str, Callable[..., FrameEncoder]] = {
    ClipEncoder.name: ClipEncoder,
    Dinov2Encoder.name: Dinov2Encoder,
    ThumbnailEncoder.name: ThumbnailEncoder,
}


def make_encoder(name: str, /, **settings: Any) -> FrameEncoder:
    """Make a built-in encoder: ``make_encoder(old.name, **old.settings)`` makes ``old`` again.

    The name is looked up, never imported, so it may come from a stored file. Compare the
    identities afterwards, since the weights at a path can change.
    """
    if name not in ENCODERS:
        raise EncoderError(f"unknown encoder {name!r}; choose from {', '.join(ENCODERS)}")
    try:
        inspect.signature(ENCODERS[name]).bind(**settings)
    except TypeError as error:
        raise EncoderError(f"the {name} encoder {error}") from error
    return ENCODERS[name](**settings)
