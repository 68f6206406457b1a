"""What an image model is reduced to, whichever library built it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from PIL import Image
from torch import Tensor, nn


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
