import os

import av
import pytest
from PIL import Image

from laplace_nn.video import MediaError, ThumbnailEncoder, embed, read_frames
from tests.video.media import add_silence, cut, noise, numbered, numbers, write_video


def assert_refused(path, cause, named=None):
    for read in (lambda: list(read_frames(path)), lambda: embed(path, ThumbnailEncoder())):
        with pytest.raises(MediaError) as caught:
            read()
        name, _, reason = str(caught.value).partition("': ")
        assert name.endswith(named or path.name) and cause in reason and "\n" not in reason


@pytest.mark.parametrize(
    ("name", "codec", "muxer", "share"),
    [
        ("a.mp4", "libx264", None, 0.6),  # The index, which comes last, is gone.
        ("a.mp4", "libx264", {"movflags": "faststart"}, 0.01),
        ("a.mp4", "libx264", {"movflags": "frag_keyframe+empty_moov"}, 0.01),
        ("a.mkv", "libx264", None, 0.01),
        ("a.webm", "libvpx-vp9", None, 0.01),
        ("a.avi", "mpeg4", None, 0.01),
    ],
)
def test_a_video_cut_before_anything_plays(tmp_path, name, codec, muxer, share):
    path = write_video(tmp_path / name, noise(12), codec=codec, muxer=muxer)
    assert_refused(cut(path, share), "truncated")


@pytest.mark.parametrize(
    ("name", "share"), [("a.jpg", 0.05), ("a.png", 0.004), ("a.gif", 0.05), ("a.webp", 0.6)]
)
def test_an_image_cut_before_anything_shows(tmp_path, name, share):
    noise(1)[0].save(tmp_path / name)
    assert_refused(cut(tmp_path / name, share), "truncated")


@pytest.mark.filterwarnings("error")
def test_data_that_a_phone_appends_is_not_truncation(tmp_path):
    path = write_video(tmp_path / "a.mp4", numbered(3))
    path.write_bytes(path.read_bytes() + b"vendor trailer, not a box")
    assert numbers(read_frames(path)) == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "codec"), [("a.wav", "pcm_s16le"), ("a.mp4", "aac"), ("cover.flac", "flac")]
)
def test_audio_only(tmp_path, name, codec):
    with av.open(str(tmp_path / name), "w") as container:
        sound = container.add_stream(codec, rate=8000, layout="mono")
        if "cover" in name:
            cover = container.add_stream("png", width=64, height=64, pix_fmt="rgb24")
            cover.disposition = av.stream.Disposition.attached_pic.value
            container.mux(cover.encode(av.VideoFrame.from_image(noise(1)[0])) + cover.encode())
        add_silence(container, sound, 1)
    assert_refused(tmp_path / name, "audio but no video")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", b"", "empty"),
        ("a.mp4", b"<html>Not found</html>", "not a video"),
        ("a.jpg", b"<html>Not found</html>", "not a"),
        ("a.txt", b"Some notes on the trip.\n" * 200, "not a video"),
        ("a.heic", b"\0\0\0\x10ftypheic\0\0\0\0", "damaged"),
        ("list.mp4", b"ffconcat version 1.0\nfile other.mp4\n", "not a video"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_not_media(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.chdir(tmp_path)
    write_video(tmp_path / "other.mp4", numbered(2))
    (tmp_path / name).write_bytes(content)
    assert_refused(tmp_path / name, cause)


def test_a_missing_file_is_reported_by_the_call_itself(tmp_path):
    with pytest.raises(MediaError, match=r"absent\.mp4.*no such file"):
        read_frames(tmp_path / "absent.mp4")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_does_not_hang(tmp_path):
    os.mkfifo(tmp_path / "a.mp4")
    assert_refused(tmp_path / "a.mp4", "regular file")


def test_folders_without_a_readable_image(tmp_path):
    assert_refused(tmp_path, "no images")
    (tmp_path / "1.png").write_text("stray")
    (tmp_path / "2.png").touch()
    assert_refused(tmp_path, "not a readable image", named="1.png")


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path, monkeypatch):
    noise(1)[0].save(tmp_path / "a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert_refused(tmp_path / "a.png", "exceeds limit")
