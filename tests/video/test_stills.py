import io
import sys

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps
from pillow_heif import from_pillow

from laplace_nn.video import frame_at, read_frames
from tests.video.media import corners, number, numbered, numbers, quadrants

pytestmark = pytest.mark.filterwarnings("error::laplace_nn.video.errors.MediaWarning")


def read_back(image, path, **options):
    image.save(path, **options)
    (frame,) = read_frames(path)
    assert (frame.image.mode, frame.time) == ("RGB", 0)
    assert frame_at(path, 0) == frame
    return frame.image


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("RGB", "a.JPG"),
        ("RGB", "a.webp"),
        ("RGB", "a.bmp"),
        ("RGBA", "a.png"),
        ("CMYK", "a.jpg"),
        ("CMYK", "a.tif"),
        ("L", "a.jpg"),
        ("LA", "a.png"),
        ("RGB", "a.gif"),
    ],
)
def test_a_still_is_one_rgb_frame(tmp_path, mode, name):
    expected = quadrants().convert("L").convert("RGB") if mode[0] == "L" else quadrants()
    image = read_back(quadrants().convert(mode), tmp_path / name)
    np.testing.assert_allclose(corners(image), corners(expected), atol=6)


@pytest.mark.parametrize(("name", "dtype"), [("a.png", "<u2"), ("a.tif", ">u2"), ("a.pgm", "<u2")])
def test_sixteen_bits_are_scaled_not_clipped(tmp_path, name, dtype):
    levels = np.array([[0, 257 * 40, 257 * 200, 65535]], dtype=dtype)
    image = read_back(Image.fromarray(levels), tmp_path / name)
    assert np.asarray(image)[0, :, 0].tolist() == [0, 40, 200, 255]


def test_transparency_lies_over_white(tmp_path):
    pixels = np.array([[[0, 0, 0, 0], [0, 0, 0, 128], [0, 0, 0, 255]]], dtype=np.uint8)
    image = read_back(Image.fromarray(pixels), tmp_path / "a.png")
    assert np.asarray(image)[0, :, 0].tolist() == [255, 127, 0]


def test_exif_orientation_is_applied_once(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # Turn clockwise to view.
    image = read_back(quadrants(), tmp_path / "a.jpg", exif=exif)
    assert image.size == (64, 96) and 0x0112 not in image.getexif()
    np.testing.assert_allclose(corners(image), corners(quadrants())[[2, 0, 3, 1]], atol=6)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_agrees_with_pillow(tmp_path, name, orientation):
    tagged = quadrants()
    tagged.getexif()[0x0112] = orientation
    image = read_back(quadrants(), tmp_path / name, exif=tagged.getexif())
    assert np.array_equal(image, ImageOps.exif_transpose(tagged))


def test_heic_is_upright_alone_and_in_a_folder(tmp_path, monkeypatch):
    exif = Image.Exif()
    exif[0x0112] = 6
    from_pillow(quadrants()).save(tmp_path / "IMG_1.HEIC", exif=exif.tobytes(), quality=90)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)  # only the tests have it
    for path in (tmp_path / "IMG_1.HEIC", tmp_path):
        (frame,) = read_frames(path)
        assert frame.image.size == (64, 96)
        expected = corners(quadrants())[[2, 0, 3, 1]]
        np.testing.assert_allclose(corners(frame.image), expected, atol=6)
    assert "HEIF" not in Image.OPEN


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options", "limit", "size"),
    [
        ("a.jpg", {}, 20_000, (60, 80)),  # Decoded at an eighth, however large it is.
        ("a.jpg", {"progressive": True}, 130_000, (120, 160)),
        ("a.png", {}, 130_000, (120, 160)),
    ],
)
def test_a_very_large_photo_is_reduced(tmp_path, monkeypatch, name, options, limit, size):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", limit)
    exif = Image.Exif()
    exif[0x0112] = 6
    image = read_back(quadrants((640, 480)), tmp_path / name, exif=exif, **options)
    assert image.size == size
    np.testing.assert_allclose(corners(image), corners(quadrants())[[2, 0, 3, 1]], atol=6)


def jpeg(picture, **options):
    picture.save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["cam.mjpeg", "cam.jpg", "cam"])
@pytest.mark.parametrize("between", [b"", b"\r\n--frame\r\nContent-Type: image/jpeg\r\n\r\n"])
def test_a_raw_stream_of_jpegs_is_a_video(tmp_path, name, between):
    exif = Image.Exif()
    exif[0x010F] = "A camera"
    (tmp_path / name).write_bytes(between.join(jpeg(p, exif=exif) for p in numbered(5)))
    assert numbers(read_frames(tmp_path / name, 25)) == [0, 1, 2, 3, 4]


def test_a_photo_with_a_preview_appended_is_a_still(tmp_path):
    first, second = numbered(2)
    (tmp_path / "a.jpg").write_bytes(jpeg(first) + jpeg(second.resize((16, 16))))
    assert numbers(read_frames(tmp_path / "a.jpg", 25)) == [0]


def test_a_colour_profile_is_applied(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"....").replace(b"bXYZ", b"rXYZ").replace(b"....", b"bXYZ")
    image = read_back(quadrants(), tmp_path / "a.png", icc_profile=swapped)
    np.testing.assert_allclose(corners(image), corners(quadrants())[:, ::-1], atol=2)
    with pytest.warns(UserWarning, match="colour profile"):
        image = read_back(quadrants(), tmp_path / "b.png", icc_profile=b"nonsense")
    assert image.tobytes() == quadrants().tobytes()


def test_a_phones_jpeg_with_a_depth_map_is_a_still(tmp_path):
    first, second = numbered(2)
    options = {"format": "MPO", "save_all": True, "append_images": [second]}
    assert number(read_back(first, tmp_path / "a.jpg", **options)) == 0


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp"])
def test_animations_follow_their_delays(tmp_path, name):
    first, *rest = numbered(3)
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=[100, 300, 200], loop=0)
    assert numbers(read_frames(tmp_path / name, 10)) == [0, 1, 1, 1, 2, 2]
    assert number(frame_at(tmp_path / name, 0.35).image) == 1


@pytest.mark.parametrize("fps", [0.1, 12, 1000])
@pytest.mark.filterwarnings("ignore:only the images")
def test_a_folder_is_read_in_natural_order_without_its_strays(tmp_path, fps):
    names = ["1.png", "2.PNG", "10.JPG", "Été 9.jpeg", "été 10.png"]
    for name, picture in zip(names, numbered(5), strict=True):
        picture.save(tmp_path / name)
    for stray in ("notes.txt", ".DS_Store", "._1.png", "Thumbs.db", "a.pdf", "clip.mp4"):
        (tmp_path / stray).write_text("stray")
    (tmp_path / "3.png").mkdir()
    frames = list(read_frames(tmp_path, fps))
    assert numbers(frames) == [0, 1, 2, 3, 4]
    assert [frame.time for frame in frames] == [index / fps for index in range(5)]
    assert frame_at(tmp_path, 3 / fps, fps) == frames[3]


def test_videos_in_a_folder_are_not_skipped_silently(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "1.png")
    (tmp_path / "Trip.MOV").touch()
    with pytest.warns(UserWarning, match=r"not its videos, such as 'Trip\.MOV'"):
        assert len(list(read_frames(tmp_path))) == 1
