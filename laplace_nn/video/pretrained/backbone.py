"""What an image model is reduced to, whichever library built it."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from PIL import Image
from torch import Tensor, nn

from laplace_nn.video.errors import EncoderError


class Tokens(NamedTuple):
    """A model's last layer. The places of a spatial map are its patches."""

    patches: Tensor  # [B, P, N], without class and register tokens
    class_token: Tensor | None  # [B, N]


class Backbone(NamedTuple):
    """A model with its own preprocessing.

    The last three go into the identity that memories store. They are picked by fixed lists of
    keys, since whole configs change with the library's version.
    """

    module: nn.Module
    prepare: Callable[[Image.Image], Tensor]  # an RGB picture as [3, H, W]
    tokens: Callable[[Tensor], Tokens]  # of [B, 3, H, W]
    architecture: str
    settings: Mapping[str, Any]  # those that change the output, but no tensor's shape
    preprocessing: Mapping[str, Any]


def refuse_random(source: str, unfilled: Collection[str]) -> None:
    """``unfilled`` names the tensors for which the checkpoint had no values."""
    if unfilled:
        raise EncoderError(
            f"the weights of {source!r} do not fit its config: {len(unfilled)} of its tensors "
            f"would be random, such as {min(unfilled)}"
        )
