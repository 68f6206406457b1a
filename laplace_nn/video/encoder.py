"""The interface between pictures and vectors."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from PIL import Image
from torch import Tensor

from laplace_nn.video.errors import EncoderError


class FrameEncoder(ABC):
    """Maps images, and optionally texts, to unit vectors in one space.

    A subclass sets `name` and `identity`, and implements `encode_images`.

    Attributes:
        name: A short name, such as ``"clip"``.
        identity: Everything that decides the embeddings, as JSON values, with weights given by
            a name or a hash and never by path. Equal identities mean comparable embeddings.
        settings: The arguments with which `make_encoder` makes a built-in encoder again.
        enough_side: If set, a large JPEG may be decoded smaller, to sides of at least this.
    """

    name: str
    identity: dict[str, Any]
    settings: dict[str, Any]
    enough_side: int | None = None

    @abstractmethod
    def encode_images(self, images: Sequence[Image.Image]) -> Tensor:
        """``[T, N]`` float32 rows of unit length, on the CPU."""

    def encode_text(self, texts: Sequence[str]) -> Tensor:
        """``[T, N]`` float32 rows of unit length, on the CPU, in the space of the images."""
        raise EncoderError(
            f"the {self.name} encoder cannot encode text; use example images, or the clip encoder"
        )

    def matches(self, identity: Any, samples: Iterable[tuple[Image.Image, Tensor]] = ()) -> bool:
        """Whether embeddings that were stored under ``identity`` are comparable with this one's.

        Args:
            identity: The `identity` that was stored with them.
            samples: A few of the pictures, each with its stored embedding. They are read only
                where the identity cannot settle the question.
        """
        return identity in (self.identity, json.loads(json.dumps(self.identity)))
