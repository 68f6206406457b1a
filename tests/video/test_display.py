from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

from laplace_nn.video import frame_at, read_frames
from tests.video.media import corners, quadrants, write_video

pytestmark = pytest.mark.filterwarnings("error::laplace_nn.video.errors.MediaWarning")

COLOURS = corners(quadrants())


def first_image(path):
    return next(read_frames(path)).image


@pytest.mark.parametrize(
    ("degrees", "mirror", "size", "order"),
    [
        (0, False, (96, 64), [0, 1, 2, 3]),
        (90, False, (64, 96), [1, 3, 0, 2]),
        (180, False, (96, 64), [3, 2, 1, 0]),
        (-90, False, (64, 96), [2, 0, 3, 1]),
        (0, True, (96, 64), [1, 0, 3, 2]),
        (90, True, (64, 96), [3, 1, 2, 0]),
    ],
)
def test_phone_video_is_upright(tmp_path, degrees, mirror, size, order):
    path = write_video(
        tmp_path / "a.mov",
        [quadrants()] * 3,
        configure=lambda stream: stream.set_display_rotation(degrees, hflip=mirror),
    )
    for image in (first_image(path), frame_at(path, 2 / 12).image):
        assert image.size == size
        np.testing.assert_allclose(corners(image), COLOURS[order], atol=6)


@pytest.mark.parametrize(
    ("codec", "pixels"), [("libvpx-vp9", "yuv420p"), ("libx264", "yuv444p"), ("ffv1", "bgra")]
)
def test_odd_sizes(tmp_path, codec, pixels):
    path = write_video(tmp_path / "a.mkv", [quadrants((67, 35))], codec=codec, pixels=pixels)
    assert first_image(path).size == (67, 35)
    np.testing.assert_allclose(corners(first_image(path)), COLOURS, atol=6)


def test_wide_pixels_are_made_square(tmp_path):
    def anamorphic(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    path = write_video(tmp_path / "a.mp4", [quadrants()], configure=anamorphic)
    assert first_image(path).size == (128, 64)


@pytest.mark.parametrize(
    ("codec", "options"), [("libx264", {"bf": "2"}), ("mpeg2video", {"bf": "2"})]
)
def test_a_broadcast_changes_its_shape(tmp_path, codec, options):
    def part(aspect):
        def shape(stream):
            stream.codec_context.sample_aspect_ratio = aspect

        pictures = [quadrants((64, 48))] * 20
        settings = {"codec": codec, "rate": 25, "options": options, "configure": shape}
        return write_video(tmp_path / "part.ts", pictures, **settings).read_bytes()

    (tmp_path / "a.ts").write_bytes(part(Fraction(4, 3)) + part(Fraction(1)))
    widths = [frame.image.width for frame in read_frames(tmp_path / "a.ts", 25)]
    assert widths == [85] * 20 + [64] * 20


def test_interlaced_video(tmp_path):
    path = write_video(tmp_path / "a.ts", [quadrants()] * 4, options={"x264-params": "tff=1"})
    np.testing.assert_allclose(corners(first_image(path)), COLOURS, atol=6)


def test_transparent_video_lies_over_white(tmp_path):
    clear = av.VideoFrame.from_ndarray(np.zeros((16, 16, 4), dtype=np.uint8), format="rgba")
    path = write_video(tmp_path / "a.mkv", [clear], codec="ffv1", pixels="bgra")
    assert first_image(path).getpixel((8, 8)) == (255, 255, 255)


def write_signal(path, signal, red, blue, full_range=False, **tags):
    """Write R'G'B' in 0..1 as 10-bit Y'CbCr, by the formulas of BT.709 and BT.2020."""
    luma = signal @ [red, 1 - red - blue, blue]
    chroma = [(signal[..., 2] - luma) / (2 - 2 * blue), (signal[..., 0] - luma) / (2 - 2 * red)]
    planes = [1023 * luma if full_range else 64 + 876 * luma]
    planes += [512 + (1023 if full_range else 896) * plane for plane in chroma]
    frame = av.VideoFrame(*luma.shape[::-1], "yuv444p10le")
    for plane, values in zip(frame.planes, planes, strict=True):
        plane.update(values.round().astype(np.uint16).tobytes())

    def tag(stream):
        for name, value in {**tags, "color_range": 2 if full_range else 1}.items():
            setattr(stream.codec_context, name, value)
            setattr(frame, name, value)

    return write_video(path, [frame] * 4, codec="libx265", pixels="yuv444p10le", configure=tag)


@pytest.mark.parametrize("full_range", [False, True])
def test_the_colour_matrix_and_range_are_honoured(tmp_path, full_range):
    signal = np.asarray(quadrants()) / 255
    path = write_signal(tmp_path / "a.mp4", signal, 0.2126, 0.0722, full_range, colorspace=1)
    np.testing.assert_allclose(corners(first_image(path)), COLOURS, atol=5)


def perceptual_quantiser(nits):
    level = (nits / 10_000) ** (2610 / 16384)
    return ((3424 + 2413 * 32 * level) / (4096 + 2392 * 32 * level)) ** (2523 / 32)


def hybrid_log_gamma(nits):
    luminance = nits @ [0.2627, 0.678, 0.0593] / 1000
    scene = nits / 1000 * luminance[..., None] ** (-1 / 6)
    bright = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), bright)


@pytest.mark.parametrize(
    ("transfer", "curve"), [(16, perceptual_quantiser), (18, hybrid_log_gamma)]
)
def test_hdr_is_not_washed_out(tmp_path, transfer, curve):
    """An sRGB picture, put into HDR by BT.2100 with white at 203 nits, comes back."""
    to_bt2020 = np.array(
        [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]]
    )
    signal = curve(203 * (np.asarray(quadrants()) / 255) ** 2.2 @ to_bt2020.T)
    assert abs(corners(Image.fromarray(np.uint8(255 * signal))) - COLOURS).max() > 60
    path = write_signal(
        tmp_path / "a.mp4",
        signal,
        0.2627,
        0.0593,
        colorspace=9,
        color_primaries=9,
        color_trc=transfer,
    )
    np.testing.assert_allclose(corners(first_image(path)), COLOURS, atol=25)
