"""An encoder that needs no weights."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError
from laplace_nn.video.rgb import to_rgb

MAX_SIZE = 256
# No 8-bit level equals this, so no picture, not even a black one, is the zero vector.
MID_GREY = 127.5


class ThumbnailEncoder(FrameEncoder):
    """The picture averaged down to ``size`` x ``size`` colour pixels, measured from mid-grey.

    It recognises a view by its layout and colours, not a thing by what it is. N is 3 * size**2.
    """

    name = "thumbnail"

    def __init__(self, size: int = 13) -> None:
        if type(size) is not int or not 1 <= size <= MAX_SIZE:
            raise EncoderError(f"size must be a whole number from 1 to {MAX_SIZE}, got {size!r}")
        self.size = size
        self.settings = {"size": size}
        self.identity = {"encoder": self.name, "size": size}

    def encode_images(self, images: Sequence[Image.Image]) -> Tensor:
        pixels = np.empty((len(images), self.size, self.size, 3), dtype=np.float32)
        for index, image in enumerate(images):
            thumbnail = to_rgb(image).resize((self.size, self.size), Image.Resampling.BOX)
            pixels[index] = np.asarray(thumbnail)
        return normalize(torch.from_numpy(pixels - MID_GREY).flatten(1), dim=1)
