from datetime import datetime

import pytest
from PIL.ExifTags import GPS

from laplace_nn.video.memory.capture import read_capture
from laplace_nn.video.memory.dates import period
from tests.video.memory.devices import in_zone
from tests.video.memory.roll import photo, touch, video

NOON = "2019:05:03 12:00:00"
MODIFIED = ("2024-02-01T09:00:00-05:00", "modified")


@pytest.fixture(autouse=True)
def _five_hours_behind_utc():
    yield from in_zone("EST5")


def read(path):
    capture = read_capture(touch(path, "2024-02-01 09:00"), [])
    return capture.time.isoformat(), capture.source


@pytest.mark.parametrize("suffix", ["jpg", "heic", "png", "webp"])
def test_exif_with_its_fraction_and_zone(tmp_path, suffix):
    tags = {"SubsecTimeOriginal": "05", "OffsetTimeOriginal": "+09:00"}
    path = photo(tmp_path / f"20010203_040506.{suffix}", 0, NOON, **tags)
    assert read(path) == ("2019-05-03T12:00:00.050000+09:00", "tags")


@pytest.mark.parametrize(("utc", "zone"), [((6, 29, 40), "+05:30"), ((6, 22, 0), "-05:00")])
def test_a_fresh_gps_fix_gives_the_zone(tmp_path, utc, zone):
    gps = {GPS.GPSDateStamp: "2019:05:03", GPS.GPSTimeStamp: utc}
    assert read(photo(tmp_path / "a.jpg", 0, NOON, gps))[0] == f"2019-05-03T12:00:00{zone}"


@pytest.mark.parametrize(
    "tag", ["0000:00:00 00:00:00", "    :  :  ", "1970:01:01 00:00:00", "2999:01:01 10:00:00"]
)
def test_an_unset_clock_is_no_date(tmp_path, tag):
    assert read(photo(tmp_path / "a.jpg", 0, tag)) == MODIFIED


def test_videos(tmp_path):
    utc = {"creation_time": "2019-05-03T03:00:00Z"}
    apple = {"com.apple.quicktime.creationdate": "2019-05-03T11:59:00+0900"}
    for name in ("a.mp4", "a.mkv"):
        assert read(video(tmp_path / name, [0], **utc)) == ("2019-05-02T22:00:00-05:00", "tags")
    assert read(video(tmp_path / "b.MOV", [0], **utc, **apple))[0] == "2019-05-03T11:59:00+09:00"
    assert read(video(tmp_path / "c.mp4", [0])) == MODIFIED


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("IMG_20190503_142233", "2019-05-03T14:22:33"),
        ("IMG20190503142233", "2019-05-03T14:22:33"),
        ("2019-05-03 14.22.33", "2019-05-03T14:22:33"),
        ("Screenshot 2019-05-03 at 2.22.33\u202fPM", "2019-05-03T14:22:33"),
        ("PXL_20190503_142233500", "2019-05-03T09:22:33.500000"),
        ("IMG-20190503-WA0001", "2019-05-03T00:00:00"),
        ("IMG-20240201-WA0001", "2024-02-01T09:00:00"),
        ("IMG_2019", None),
        ("20191345", None),
        ("9201905031", None),
    ],
)
def test_names(tmp_path, name, expected):
    found = read(photo(tmp_path / f"{name}.png", 0))
    assert found == ((f"{expected}-05:00", "name") if expected else MODIFIED)


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("2019", "2019-01-01", "2020-01-01"),
        ("2019-02", "2019-02-01", "2019-03-01"),
        ("May 2019", "2019-05-01", "2019-06-01"),
        ("3 May 2019", "2019-05-03", "2019-05-04"),
        ("2020-02-29", "2020-02-29", "2020-03-01"),
        ("25.12.2019", "2019-12-25", "2019-12-26"),
        ("2019-05-03 14:30", "2019-05-03 14:30", "2019-05-03 14:31"),
        ("2019:05:03 14:30:07", "2019-05-03 14:30:07", "2019-05-03 14:30:08"),
        ("2019-05-03T14:30:07.5+02:00", "2019-05-03 14:30:07.5+02", "2019-05-03 14:30:08.5+02"),
    ],
)
def test_a_date_is_the_period_that_it_names(text, start, end):
    assert period(text) == (datetime.fromisoformat(start), datetime.fromisoformat(end))


@pytest.mark.parametrize("text", ["3/5/2019", "3 May", "14:30", "", "soon", "2019-02-30", "1" * 99])
def test_a_date_is_not_guessed(text):
    with pytest.raises(ValueError, match="date"):
        period(text)
