from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from laplace_nn.video import MediaError, decoding, frame_at, read_frames
from tests.video.media import number, numbered, numbers, write_video

pytestmark = pytest.mark.filterwarnings("error::laplace_nn.video.errors.MediaWarning")

FORMATS = [
    ("a.mp4", "libx264", "yuv420p"),
    ("a.MOV", "libx264", "yuv420p"),
    ("a.mkv", "libx264", "yuv420p"),
    ("a.avi", "libx264", "yuv420p"),
    ("a.ts", "libx264", "yuv420p"),
    ("a.h264", "libx264", "yuv420p"),  # No timestamps at all.
    ("a.mp4", "libx265", "yuv420p"),
    ("a.mov", "libx265", "yuv420p10le"),
    ("a.webm", "libvpx-vp9", "yuv420p"),
    ("a.mp4", "libsvtav1", "yuv420p"),
    ("a.avi", "mpeg4", "yuv420p"),
    ("a.avi", "mjpeg", "yuvj420p"),
]


@pytest.mark.parametrize(("name", "codec", "pixels"), FORMATS)
def test_every_format_gives_its_frames_in_order(tmp_path, name, codec, pixels):
    path = write_video(
        tmp_path / name, numbered(24), codec=codec, pixels=pixels, options={"g": "6", "bf": "0"}
    )
    frames = list(read_frames(path))
    assert numbers(frames) == list(range(24))
    assert [frame.time for frame in frames] == [index / 12 for index in range(24)]
    assert {(frame.image.mode, frame.image.size) for frame in frames} == {("RGB", (64, 64))}
    for index in (0, 5, 6, 13, 23):
        assert frame_at(path, index / 12) == frames[index]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi", "a.ts", "a.h264"])
def test_frames_stored_out_of_order(tmp_path, name):
    options = {"x264-params": "bframes=3:b-adapt=0:scenecut=0:keyint=8:open-gop=1"}
    path = write_video(tmp_path / name, numbered(24), options=options)
    assert numbers(read_frames(path)) == list(range(24))
    assert [number(frame_at(path, index / 12).image) for index in range(24)] == list(range(24))


@pytest.mark.parametrize("rate", [5, 12, 25, 60, Fraction(30000, 1001)])
@pytest.mark.parametrize("fps", [1, 12, 25])
def test_frames_are_held_or_dropped(tmp_path, rate, fps):
    path = write_video(tmp_path / "a.mp4", numbered(24), rate=rate)
    shown = [int(Fraction(tick, fps) * rate) for tick in range(200)]
    assert numbers(read_frames(path, fps)) == [index for index in shown if index < 24]


@given(
    start=st.integers(0, 100_000),
    gaps=st.lists(st.integers(1, 900), min_size=1, max_size=12),
    fps=st.sampled_from([2, 10, 25]),
)
def test_variable_rate_follows_timestamps_however_late(tmp_path_factory, start, gaps, fps):
    appears = np.cumsum([0, *gaps])
    path = tmp_path_factory.getbasetemp() / "variable.mkv"
    write_video(path, numbered(len(appears)), milliseconds=(start + appears).tolist())
    ticks = range(0, appears[-1] + 1, 1000 // fps)
    frames = list(read_frames(path, fps))
    assert numbers(frames)[: len(ticks)] == [(appears <= tick).sum() - 1 for tick in ticks]
    assert frames[-1].time < appears[-1] / 1000 + 0.1
    middle = frames[len(frames) // 2]
    assert frame_at(path, middle.time) == middle


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
def test_longer_audio_before_the_video_stream(tmp_path, name):
    path = write_video(tmp_path / name, numbered(12), audio=("aac", 3))
    assert numbers(read_frames(path)) == list(range(12))


def test_video_that_starts_after_its_sound_keeps_the_players_clock(tmp_path):
    path = write_video(
        tmp_path / "a.mkv", numbered(3), milliseconds=[1000, 1500, 2000], audio=("pcm_s16le", 2)
    )
    assert numbers(read_frames(path, 2)) == [0, 0, 0, 1, 2]
    assert [number(frame_at(path, time).image) for time in (0.5, 1.2, 1.5)] == [0, 0, 1]


def test_spliced_broadcast_streams_play_on(tmp_path):
    pictures = numbered(20)
    parts = [
        write_video(tmp_path / "part.ts", part, rate=10, options={"bf": "0"}).read_bytes()
        for part in (pictures[:10], pictures[10:])
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    assert numbers(read_frames(tmp_path / "a.ts", 10)) == list(range(20))


def test_a_broadcast_recording_that_starts_between_key_frames(tmp_path):
    options = {"x264-params": "bframes=0:scenecut=0:keyint=12"}
    path = write_video(tmp_path / "a.ts", numbered(24), options=options)
    data = path.read_bytes()
    path.write_bytes(data[len(data) // 188 // 3 * 188 :])
    got = numbers(read_frames(path))
    assert set(got[:-12]) <= {12} and got[-12:] == list(range(12, 24))


@pytest.mark.parametrize("claimed", [0, 3, 5000])
def test_the_headers_frame_count_is_not_trusted(tmp_path, claimed):
    path = write_video(tmp_path / "a.avi", numbered(12), codec="mpeg4")
    data = bytearray(path.read_bytes())
    for position in (data.index(b"avih") + 24, data.index(b"strh") + 40):
        assert data[position] == 12
        data[position : position + 4] = claimed.to_bytes(4, "little")
    path.write_bytes(data)
    assert numbers(read_frames(path)) == list(range(12))


def test_a_live_recording_with_no_length_or_index(tmp_path):
    path = write_video(tmp_path / "a.webm", numbered(12), codec="libvpx-vp9", muxer={"live": "1"})
    assert numbers(read_frames(path)) == list(range(12))
    assert number(frame_at(path, 0.5).image) == 6


@pytest.mark.parametrize(
    "name",
    ["my trip, été [1] a=b.mp4", "12:30.mp4", "pipe:0", "100%d.mp4", "-i", "~a.mp4", "a.png"],
)
def test_a_name_is_only_a_name(tmp_path, monkeypatch, name):
    write_video(tmp_path / "plain.mp4", numbered(3)).rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert numbers(read_frames(name)) == [0, 1, 2]


def test_frame_at_seeks_instead_of_decoding_everything(tmp_path, monkeypatch):
    path = write_video(tmp_path / "a.mp4", numbered(24) * 10, options={"g": "6"})
    decoded, picture = [], decoding.Picture
    monkeypatch.setattr(decoding, "Picture", lambda *a: decoded.append(a) or picture(*a))
    assert number(frame_at(path, 19.0).image) == 12
    assert 0 < len(decoded) < 10


def test_frame_at_outside_the_video(tmp_path):
    path = write_video(tmp_path / "a.mp4", numbered(12))
    with pytest.raises(MediaError, match="no frame at 7 s; it ends at 1 s"):
        frame_at(path, 7)
    with pytest.raises(ValueError, match="time must be"):
        frame_at(path, -1)


@pytest.mark.parametrize("fps", [0, -1, float("nan"), float("inf"), 1e9])
def test_impossible_rates(tmp_path, fps):
    with pytest.raises(ValueError, match="fps must be"):
        read_frames(tmp_path, fps)


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_is_on_stderr_and_shows_the_name_as_text(tmp_path, capsys, monkeypatch, progress):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    for _ in read_frames(write_video(tmp_path / "[red]a.mp4", numbered(2)), progress=progress):
        print("frame")
    out, err = capsys.readouterr()
    assert out == "frame\nframe\n"
    assert ("[red]a.mp4" in err and "100%" in err) if progress else not err
