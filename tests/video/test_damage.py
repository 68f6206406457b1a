"""A damaged file gives what a player would show and one warning, and `strict` refuses it."""

import struct
import warnings
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import ImageFile

from laplace_nn.video import MediaError, ThumbnailEncoder, embed, frame_at, read_frames
from laplace_nn.video.errors import MediaWarning
from tests.video.media import (
    corners,
    cut,
    noise,
    numbered,
    numbers,
    overwrite,
    packets,
    quadrants,
    write_video,
)

IN_ORDER = {"g": "6", "bf": "0"}
VIDEOS = [
    ("a.mp4", "libx264", {"movflags": "faststart"}),
    ("a.mp4", "libx264", {"movflags": "frag_keyframe+empty_moov"}),
    ("a.mkv", "libx264", None),
    ("a.webm", "libvpx-vp9", None),
    ("a.webm", "libvpx-vp9", {"live": "1"}),
    ("a.avi", "mpeg4", None),
]


def salvaged(path, cause, fps=12, named=None):
    """The frames of a damaged file, once its one warning and its strict refusal are checked."""
    pattern = rf"{named or path.name}': .*{cause}"
    with pytest.raises(MediaError, match=pattern):
        list(read_frames(path, fps, strict=True))
    with pytest.warns(MediaWarning, match=pattern) as caught:
        frames = list(read_frames(path, fps))
    assert len(caught) == 1
    return frames


@pytest.mark.parametrize("whole", [14, 23])
@pytest.mark.parametrize(("name", "codec", "muxer"), VIDEOS)
def test_a_recording_cut_short_gives_every_whole_frame(tmp_path, name, codec, muxer, whole):
    path = write_video(tmp_path / name, numbered(24), codec=codec, muxer=muxer, options=IN_ORDER)
    path.write_bytes(path.read_bytes()[: packets(path)[whole][0] + 5])
    got = numbers(salvaged(path, "truncated"))
    assert got[:whole] == list(range(whole)) and len(got) <= whole + 1


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("a.ts", "libx265", "yuv420p"),
        ("a.m2ts", "libx264", "yuv420p"),
        ("a.mjpeg", "mjpeg", "yuvj420p"),
    ],
)
def test_a_stream_that_declares_no_size_is_cut_short(tmp_path, name, codec, pixels):
    path = write_video(tmp_path / name, numbered(24), codec=codec, pixels=pixels, rate=25)
    assert numbers(read_frames(path, 25, strict=True)) == list(range(24))
    path.write_bytes(path.read_bytes()[:-20])
    assert numbers(salvaged(path, "truncated", 25))[:18] == list(range(18))


def test_a_hole_in_a_transport_stream(tmp_path):
    path = write_video(tmp_path / "a.ts", numbered(24), codec="libx265", options=IN_ORDER)
    got = numbers(salvaged(overwrite(path, packets(path)[8][0], bytes(188)), "damaged"))
    assert got[:8] == list(range(8)) and got[12:] == list(range(12, 24))


@pytest.mark.parametrize("lost", [0, 11, 21, 22, 23])
def test_a_lost_frame_costs_only_itself(tmp_path, lost):
    path = write_video(tmp_path / "a.mp4", numbered(24), options={"g": "1"})
    position, size = packets(path)[lost]
    got = numbers(salvaged(overwrite(path, position, bytes(size)), "damaged"))
    expected = [index - (index == lost) for index in range(24)]
    assert got == expected[lost == 0 : 24 - (lost == 23)]


def test_frames_held_back_for_reordering_survive_a_bad_last_packet(tmp_path):
    options = {"x264-params": "bframes=3:b-adapt=0:scenecut=0"}
    path = write_video(tmp_path / "a.mp4", numbered(21), options=options)
    position, size = packets(path)[-1]
    got = numbers(salvaged(overwrite(path, position, bytes(size)), "damaged"))
    assert got == [*range(19), 18, 20]


def test_a_broken_matroska_block_is_not_skipped_in_silence(tmp_path):
    muxer = {"cluster_time_limit": "400"}
    path = write_video(tmp_path / "a.mkv", numbered(24), options=IN_ORDER, muxer=muxer)
    got = numbers(salvaged(overwrite(path, packets(path)[9][0] - 2, bytes(16)), "damaged"))
    assert got[:9] == list(range(9)) and got[12:] == list(range(12, 24))


def test_frame_at_gives_the_same_frames_of_a_damaged_video(tmp_path):
    path = write_video(tmp_path / "a.mp4", numbered(24), options={"g": "1"})
    position, size = packets(path)[11]
    frames = salvaged(overwrite(path, position, bytes(size)), "damaged")
    with pytest.warns(MediaWarning):
        assert [frame_at(path, frame.time) for frame in frames] == frames
    with pytest.raises(MediaError, match="damaged"):
        frame_at(path, 11 / 12, strict=True)


def test_a_wild_timestamp_is_not_filled_with_frames(tmp_path):
    path = write_video(
        tmp_path / "a.mkv", numbered(4), rate=10, milliseconds=[0, 100, 10**9, 10**9 + 100]
    )
    assert numbers(salvaged(path, "timestamps jump", 10)) == [0, 1, 2, 3]


@pytest.mark.parametrize("stamp", [30_000, 0])
def test_one_stray_timestamp_hides_no_frames(tmp_path, stamp):
    path = write_video(tmp_path / "a.mkv", numbered(20), rate=10, options={"bf": "0"})
    overwrite(path, packets(path)[15][0] + 1, stamp.to_bytes(2))
    assert numbers(salvaged(path, "timestamps jump", 10)) == list(range(20))


@pytest.mark.parametrize(("tag", "value"), [("colorspace", 8), ("colorspace", 14)])
def test_colour_tags_that_cannot_be_applied(tmp_path, tag, value):
    path = write_video(
        tmp_path / "a.mp4", numbered(3), configure=lambda s: setattr(s.codec_context, tag, value)
    )
    assert numbers(salvaged(path, "colour tags")) == [0, 1, 2]


def test_an_absurd_pixel_shape_is_not_allocated(tmp_path):
    def stretch(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(50)

    path = write_video(tmp_path / "a.mp4", numbered(1), configure=stretch)
    assert salvaged(path, "pixel aspect")[0].image.size == (64, 64)


def test_an_empty_rotation_matrix(tmp_path):
    path = write_video(tmp_path / "a.mp4", [quadrants()])
    overwrite(path, path.read_bytes().index(b"tkhd") + 44, bytes(36))
    assert salvaged(path, "rotation")[0].image.size == (96, 64)


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.gif", "a.tif"])
def test_a_cut_still_gives_its_top(tmp_path, monkeypatch, name, lenient):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", lenient)
    noise(1)[0].save(tmp_path / name, interlace=False)
    (whole,) = read_frames(tmp_path / name)
    (part,) = salvaged(cut(tmp_path / name, 0.6), "truncated")
    assert np.array_equal(np.asarray(part.image)[:12], np.asarray(whole.image)[:12])
    assert ImageFile.LOAD_TRUNCATED_IMAGES is lenient


@pytest.mark.parametrize(
    ("name", "options", "marker"),
    [("a.jpg", {}, 2), ("a.jpg", {"progressive": True}, 2), ("a.png", {}, 12), ("a.gif", {}, 1)],
)
def test_a_missing_end_marker_loses_nothing(tmp_path, name, options, marker):
    path = tmp_path / name
    numbered(4)[3].save(path, **options)
    whole = list(read_frames(path, strict=True))
    path.write_bytes(path.read_bytes()[:-marker])
    assert salvaged(path, "end marker")[0].image.tobytes() == whole[0].image.tobytes()


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_a_cut_animation_gives_its_whole_frames(tmp_path, name):
    first, *rest = noise(4)
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=100)
    whole = list(read_frames(tmp_path / name, 10))
    assert salvaged(cut(tmp_path / name, 0.6), "truncated", 10) == whole[:2]


def exif(*entries):
    table = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0\x08\0\0\0" + struct.pack("<H", len(entries)) + table + bytes(4)


def test_odd_exif_tags_beside_the_orientation(tmp_path):
    turned = (0x0112, 3, 1, b"\x06")
    quadrants().save(tmp_path / "a.jpg", exif=exif(turned, (0x011A, 2, 4, b"odd")))
    assert next(read_frames(tmp_path / "a.jpg")).image.size == (64, 96)
    quadrants().save(tmp_path / "b.jpg", exif=exif(turned, (0x0131, 2, 999, b"\xff\xff")))
    assert salvaged(tmp_path / "b.jpg", "tags")[0].image.size == (64, 96)
    quadrants().save(tmp_path / "c.png", exif=b"Exif\0\0nonsense")
    assert salvaged(tmp_path / "c.png", "tags")[0].image.size == (96, 64)


def test_a_png_tag_with_a_wrong_checksum(tmp_path):
    path = tmp_path / "a.png"
    quadrants().save(path, dpi=(72, 72))
    overwrite(path, path.read_bytes().index(b"pHYs") + 4, b"\x01")
    assert np.array_equal(corners(salvaged(path, "")[0].image), corners(quadrants()))


@pytest.mark.parametrize(("bad", "expected"), [(0, [1, 1, 2]), (1, [0, 0, 2])])
def test_an_unreadable_frame_of_a_folder_keeps_its_time(tmp_path, bad, expected):
    for index, picture in enumerate(numbered(3)):
        picture.save(tmp_path / f"{index}.png")
    (tmp_path / f"{bad}.png").write_bytes(b"")
    assert numbers(salvaged(tmp_path, "empty", named=f"{bad}.png")) == expected


@pytest.mark.parametrize("folder", [False, True])
def test_the_cache_remembers_damage_under_any_name(tmp_path, cache_folder, monkeypatch, folder):
    (frames := tmp_path / "frames").mkdir()
    for index, picture in enumerate(noise(2)):
        picture.save(frames / f"{index}.jpg")
    damaged, encoder = cut(frames / "1.jpg", 0.6), ThumbnailEncoder()
    with pytest.warns(MediaWarning, match=r"1\.jpg.*truncated"):
        vectors = embed(frames if folder else damaged, encoder).vectors
    damaged = damaged.rename(frames / "7.jpg")
    monkeypatch.setattr(encoder, "encode_images", None)
    with pytest.warns(MediaWarning, match=r"7\.jpg.*truncated"):
        assert torch.equal(embed(frames if folder else damaged, encoder).vectors, vectors)
    with pytest.raises(MediaError, match=r"7\.jpg.*truncated"):
        embed(frames if folder else damaged, encoder, strict=True)


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    for index, (name, codec, muxer) in enumerate([*VIDEOS, ("a.ts", "libx264", None)]):
        write_video(folder / f"{index}{name}", numbered(12), codec=codec, muxer=muxer)
    first, *rest = numbered(3)
    for name in ("a.gif", "a.png", "a.webp", "a.tif"):
        first.save(folder / name, save_all=True, append_images=rest)
    first.save(folder / "a.jpg")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("index", range(12))
@given(place=st.floats(0, 1), content=st.binary(max_size=40))
def test_any_damage_gives_frames_or_one_line(intact, tmp_path_factory, index, place, content):
    data = intact[index].read_bytes()
    at = int(place * len(data))
    path = tmp_path_factory.getbasetemp() / intact[index].name
    path.write_bytes(data[:at] + (content and content + data[at + len(content) :]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert {frame.image.mode for frame in read_frames(path, 0.5)} == {"RGB"}
        except MediaError as error:
            assert path.name in str(error) and "\n" not in str(error)
    assert [each.category for each in caught] in ([], [MediaWarning])
