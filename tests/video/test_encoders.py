from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf
from PIL import Image

from laplace_nn.video import EncoderError, ThumbnailEncoder, make_encoder
from tests.video.media import noise

CONFIGS = Path(__file__).parents[2] / "configs" / "encoder"


def test_a_thumbnail_is_the_block_means_from_mid_grey():
    (picture,) = noise(1, (52, 26))
    means = np.asarray(picture).reshape(13, 2, 13, 4, 3).mean(axis=(1, 3)).ravel() - 127.5
    (vector,) = ThumbnailEncoder().encode_images([picture])
    assert vector.dtype == torch.float32
    np.testing.assert_allclose(vector, means / np.linalg.norm(means), atol=2e-3)


def test_flat_pictures_of_any_mode_have_unit_length():
    pictures = [Image.new("L", (1, 1), level) for level in range(256)] + [Image.new("RGBA", (9, 2))]
    torch.testing.assert_close(
        ThumbnailEncoder().encode_images(pictures).norm(dim=1), torch.ones(257)
    )
    assert ThumbnailEncoder().encode_images([]).shape == (0, 507)


def test_thumbnails_have_no_text_side():
    with pytest.raises(EncoderError, match=r"thumbnail encoder cannot encode text.*example images"):
        ThumbnailEncoder().encode_text(["Paris"])


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("os.system", {}, "choose from clip, dinov2, thumbnail"),
        ("thumbnail", {"side": 3}, "side"),
        *[("thumbnail", {"size": size}, "whole number") for size in (0, 2.5, "13", 10**6)],
    ],
)
def test_bad_names_and_settings(name, settings, message):
    with pytest.raises(EncoderError, match=message):
        make_encoder(name, **settings)


@pytest.mark.parametrize("name", ["clip", "thumbnail"])
def test_configs_make_encoders_that_their_settings_make_again(name, tiny_clip):
    overrides = {"weights": str(tiny_clip)} if name == "clip" else {"size": 5}
    encoder = instantiate(OmegaConf.load(CONFIGS / f"{name}.yaml"), **overrides)
    assert encoder.name == name
    assert make_encoder(name, **encoder.settings).identity == encoder.identity
