"""Dates in names, tags and sidecars, as other devices and programs write them."""

import json
import os

import pytest
from PIL import PngImagePlugin

from laplace_nn.video.memory.capture import Folder, read_capture, settle, sidecars
from tests.video.memory.devices import XMP_UUID, box, in_rome, takeout, xmp  # noqa: F401
from tests.video.memory.roll import photo, touch, video, view

MODIFIED = "2025-02-01T09:00:00+01:00"


def capture(path):
    folder = Folder(path.parent, [each.name for each in path.parent.iterdir()])
    return read_capture(touch(path, MODIFIED), folder.sidecars(path))


def date(path):
    return capture(path).time.isoformat()


def dates(*paths):
    return [each.time.isoformat() for each in settle([(str(p), capture(p)) for p in paths])]


@pytest.mark.parametrize(
    "name",
    [
        "Screenshot 2024-03-05 at 3.04.05 pm",
        "Screenshot 2024-03-05 at 3.04.05\u202fPM (2)",
        "Captura de pantalla 2024-03-05 a la(s) 3.04.05\u00a0p.\u00a0m.",
        "Bildschirmfoto 2024-03-05 um 15.04.05",
        "Capture d'e\u0301cran 2024-03-05 a\u0300 15.04.05",
        "Skärmavbild 2024-03-05 kl. 15.04.05",
        "截屏2024-03-05 下午3.04.05",
        "스크린샷 2024-03-05 오후 3.04.05",
        "Screenshot 2024-03-05 150405",
        "Screenshot_2024-03-05-15-04-05-12_6012fa4d4ddec268fc5c7112cbb265e7",
        "Screen_Shot_2024-03-05_at_3.04.05_PM",
        "vlcsnap-2024-03-05-15h04m05s123",
        "WIN_20240305_15_04_05_Pro",
        "2024_0305_150405_001F",
        "Photo Mar 05 2024, 3 04 05 PM",
        "5 March 2024 15.04.05",
        "20240305_140405000_iOS",
        "GMT20240305-140405_Recording",
        "2024-03-05_14-04-05_UTC",
        "20240305T140405Z",
        "20240305T150405+0100",
        "1709647445",
        "1709647445-garden",
        "motion_1709647445",
        "mmexport1709647445000",
        "garden_1709647445000",
    ],
)
def test_times_in_names(tmp_path, name):
    assert date(photo(tmp_path / f"{name}.png", 0)) == "2024-03-05T15:04:05+01:00"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Screenshot 2024-03-05 at 12.10.00 am", "2024-03-05T00:10:00"),
        ("Screenshot 2024-03-05 at 12.10.00 pm", "2024-03-05T12:10:00"),
        ("2024-03-05 12.10.00 amsterdam", "2024-03-05T12:10:00"),
        ("2024-03-05 15.04", "2024-03-05T15:04:00"),
        ("25.03.2024 15.04.05", "2024-03-25T15:04:05"),
        ("IMG_20240305_0001", "2024-03-05T00:00:00"),
        ("IMG_20240305_12345", "2024-03-05T00:00:00"),
        ("2024-03-05 roll 123456", "2024-03-05T00:00:00"),
    ],
)
def test_the_time_of_day_is_not_invented(tmp_path, name, expected):
    assert date(photo(tmp_path / f"{name}.png", 0)) == f"{expected}+01:00"


@pytest.mark.parametrize(
    "name",
    [
        *("1000012345", "1234567890", "1999999999", "17096474450", "9781709647445", "05.03.2024"),
        *("Snapchat-1709647445", "shutterstock_1709647445", "pexels-photo-20240305"),
        *("order_1709647445000", "scan_1709647445", "1709647445_0a1b2c3d4e_o"),
        *("1709647445_10157096474450001_20240305_n", "20240305-7A41-4E0D-9C55-0D6A1E2F7B10"),
        "ab20240305c4ddec268fc5c7112cbb26",
    ],
)
def test_a_plain_number_is_no_date(tmp_path, name):
    assert date(photo(tmp_path / f"{name}.png", 0)) == MODIFIED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Tue, 05 Mar 2024 15:04:05 +0900", "2024-03-05T15:04:05+09:00"),
        ("5 Mar 2024 14:04:05 GMT", "2024-03-05T15:04:05+01:00"),
        ("Tue, 05 Mar 2024 15:04:05 GMT+0900", "2024-03-05T15:04:05+09:00"),
        ("Tue 05 Mar 2024 03:04:05 PM EST", "2024-03-05T15:04:05-05:00"),
        ("Tue Mar  5 15:04:05 2024", "2024-03-05T15:04:05+01:00"),
        ("2024:03:05 15:04:05", "2024-03-05T15:04:05+01:00"),
        ("03/05/2024", MODIFIED),
        ("March 2024", MODIFIED),
    ],
)
def test_the_creation_time_of_a_png(tmp_path, text, expected):
    (info := PngImagePlugin.PngInfo()).add_text("Creation Time", text)
    view(0).save(tmp_path / "a.png", pnginfo=info)
    assert date(tmp_path / "a.png") == expected


ANDROID = {"com.android.version": "14"}
SAMSUNG = ANDROID | {"com.samsung.android.utc_offset": "+0900"}


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("clip.mp4", {}, "14:00:04+02:00"),
        ("clip.mp4", ANDROID, "14:00:00+02:00"),
        ("clip.mp4", SAMSUNG, "21:00:00+09:00"),
        ("VID_20240615_080000.mp4", ANDROID, "08:00:00-04:00"),
        ("VID_20240615_135500.mp4", ANDROID, "13:55:00+02:00"),  # it was paused
        ("PXL_20240615_115959000.mp4", ANDROID, "13:59:59+02:00"),
        ("DJI_20240615173004_0001_D.MP4", {}, "17:30:04+05:30"),
        ("2024_0615_120004_001.MP4", {}, "12:00:04+02:00"),
        ("a.mov", {"comment": "OLYMPUS DIGITAL CAMERA"}, "12:00:04+02:00"),
        ("a.mov", {"make": "NIKON CORPORATION"}, "12:00:04+02:00"),
        ("a.mov", {"comment": "Nikon review"}, "14:00:04+02:00"),
        ("a.mp4", {"date": "2024-06-15T07:45:00-0300"}, "07:45:00-03:00"),
        ("a.mp4", {"date": "2024-06-15"}, "14:00:04+02:00"),
        ("a.mp4", {"date": "2015"}, "14:00:04+02:00"),
    ],
)
def test_what_a_videos_header_means(tmp_path, name, tags, expected):
    path = video(tmp_path / name, [0, 1], creation_time="2024-06-15T12:00:04Z", **tags)
    assert date(path) == f"2024-06-15T{expected}"


def test_dates_in_boxes_that_ffmpeg_does_not_show(tmp_path):
    when = "2016-03-25T11:46:00-03:00"
    jpeg = photo(tmp_path / "t.jpg", 0, "2016:03:25 11:46:00", OffsetTimeOriginal="-03:00")
    sony = f'<NonRealTimeMeta><CreationDate value="{when}"/></NonRealTimeMeta>'.encode()
    packet = xmp(DateTimeOriginal=when).encode()
    top = [box(b"uuid", XMP_UUID + packet), box(b"meta", bytes(4) + box(b"xml ", bytes(4) + sony))]
    user = [box(b"XMP_", packet), box(b"CNTH", box(b"CNDA", jpeg.read_bytes()))]
    original = video(tmp_path / "a.mp4", [0], creation_time="2022-12-30T20:00:00Z").read_bytes()
    start = original.index(b"moov") - 4
    files = [original + each for each in top]
    files += [
        original[:start] + box(b"moov", original[start + 8 :] + box(b"udta", u)) for u in user
    ]
    for content in files:
        (tmp_path / "a.mp4").write_bytes(content)
        assert date(tmp_path / "a.mp4") == when


def test_an_avchd_camcorder(tmp_path):
    path = video(tmp_path / "00001.mts", [0])
    content = path.read_bytes()
    record = b"MDPM\x02" + bytes.fromhex("1802201407 1921183005")
    start = content.index(b"x264 - core")  # in the first picture's user data
    path.write_bytes(content[:start] + record + content[start + len(record) :])
    assert date(path) == "2014-07-21T18:30:05+02:00"


@pytest.mark.parametrize(
    ("header", "tags"),
    [("14:30", {}), ("12:30", {}), ("14:30", {"make": "Canon"}), ("12:30", {"make": "Canon"})],
)
def test_a_cameras_numbers_show_how_to_read_its_videos(tmp_path, header, tags):
    files = [
        photo(tmp_path / "IMG_0101.JPG", 0, "2024:06:15 14:00:00"),
        video(tmp_path / "MVI_0102.MOV", [1], creation_time=f"2024-06-15T{header}:00Z", **tags),
        photo(tmp_path / "IMG_0103.JPG", 2, "2024:06:15 15:00:00"),
        video(tmp_path / "MVI_0104.MOV", [3], creation_time=f"2024-06-19T{header}:00Z", **tags),
    ]
    expected = ["15T14:00", "15T14:30", "15T15:00", "19T14:30"]
    assert dates(*files) == [f"2024-06-{time}:00+02:00" for time in expected]


@pytest.mark.parametrize(
    "name", ["scan.jpg.xmp", "scan.xmp", "SCAN.XMP", "scan.JPG.Xmp", "scan.jpg.json", "scan.json"]
)
def test_a_sidecar_corrects_the_tags(tmp_path, name):
    path = photo(tmp_path / "scan.jpg", 0, "2023:01:20 19:01:07")
    when = "1998-08-02T16:00:00+02:00"
    text = takeout(when) if name.endswith("json") else xmp(DateTimeOriginal=when)
    (tmp_path / name).write_text(text)
    found = capture(path)
    assert (found.time.isoformat(), found.source) == (when, "sidecar")
    assert "2023-01-20 19:01:07" in found.note


@pytest.mark.parametrize(
    ("text", "expected", "source"),
    [
        (xmp(ModifyDate="2024-07-01T20:00:00", Rating="4"), "2019-07-14T12:20:00+09:00", "tags"),
        (xmp(CreateDate="2024-07-01T20:00:00"), "2019-07-14T12:20:00+09:00", "tags"),
        (xmp(DateTimeOriginal="2019:07:14 12:20:00.000"), "2019-07-14T12:20:00+09:00", "tags"),
        (xmp(DateCreated="2019-07-14"), "2019-07-14T12:20:00+09:00", "tags"),
        (xmp(DateCreated="1975-06"), "1975-06-01T00:00:00+02:00", "sidecar"),
        (
            "<a><m:Pantry><b e:DateTimeOriginal='2001-02-03T04:05:06'/></m:Pantry>"
            "<p:DateCreated>\n 2010-01-02T03:04 </p:DateCreated></a>",
            "2010-01-02T03:04:00+01:00",
            "sidecar",
        ),
    ],
)
def test_a_sidecar_that_knows_less_takes_nothing_away(tmp_path, text, expected, source):
    path = photo(tmp_path / "a.jpg", 0, "2019:07:14 12:20:00", OffsetTimeOriginal="+09:00")
    (tmp_path / "a.xmp").write_text(text)
    assert (date(path), capture(path).source) == (expected, source)


def test_takeout_gives_exif_its_zone(tmp_path):
    path = photo(tmp_path / "a.jpg", 0, "2019:07:14 12:20:00")
    (tmp_path / "a.jpg.json").write_text(takeout("2019-07-14T12:20:00-07:00"))
    assert (date(path), capture(path).note) == ("2019-07-14T12:20:00-07:00", None)


def test_a_photos_sidecar_does_not_date_a_video_of_its_name(tmp_path):
    photo(tmp_path / "IMG_1.jpg", 0)
    clip = video(tmp_path / "IMG_1.mov", [0], creation_time="2021-02-07T10:00:00Z")
    (tmp_path / "IMG_1.xmp").write_text(xmp(DateTimeOriginal="2024-06-15T15:00:00"))
    (tmp_path / "IMG_1.jpg.json").write_text(takeout("2024-06-15T15:00:00+02:00"))
    assert date(clip) == "2021-02-07T11:00:00+01:00"


def test_the_names_of_takeout(tmp_path):
    long = "a long afternoon on the terrace with all of the neighbours"
    described = {
        "a.jpg.json": ["a.jpg", "a-edited.jpg", "a-bearbeitet.jpg"],
        "a.jpg(1).json": ["a(1).jpg", "a-edited(1).jpg", "a(1)-edited.jpg"],
        "a.jpg.supplemental-metadata(2).json": ["a(2).jpg"],
        "a(3).jpg.supplemental-metadata.json": ["a(3).jpg"],
        "a.png.supplemental-me.json": ["a.png"],
        "b.jpg..json": ["b.jpg"],
        "caf\u00e9.jpg.s.json": ["cafe\u0301.jpg", "cafe\u0301-modifie\u0301.jpg"],
        f"{long[:46]}.json": [f"{long[:47]}.jpg"],
        f"{long[:46]}(1).json": [f"{long[:46]}x.jpg"],
        f"{'c' * 44}.j.json": [f"{'c' * 44}.jpg", f"{'c' * 44}-ed.jpg"],
    }
    expected = dict.fromkeys(["a(4).jpg", "a-sunset.jpg", "ab.jpg", f"{long[:46]}y.jpg"], MODIFIED)
    for day, (sidecar, names) in enumerate(described.items(), 10):
        when = f"2016-04-{day}T10:00:00+02:00"
        (tmp_path / sidecar).write_text(takeout(when, title=names[0]))
        expected |= dict.fromkeys(names, when)
    assert {name: date(photo(tmp_path / name, 0)) for name in expected} == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("suffix", ["xmp", "json"])
def test_a_sidecar_in_any_encoding(tmp_path, suffix, encoding):
    when = "1998-08-02T16:00:00+02:00"
    text = '<?xml version="1.0" encoding="UTF-8"?>' + xmp(DateTimeOriginal=when, Label="été")
    text = text if suffix == "xmp" else takeout(when, description="été")
    (tmp_path / f"a.jpg.{suffix}").write_bytes(f"\r\n{text}\r\n".encode(encoding))
    assert date(photo(tmp_path / "a.jpg", 0)) == when


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("xmp", "", "empty"),
        ("xmp", xmp(DateTimeOriginal="1998-08-02T16:00:00")[:-20], "not well-formed"),
        ("xmp", xmp(DateTimeOriginal="02/08/1998"), "'02/08/1998' is not a date"),
        ("xmp", xmp(DateTimeOriginal="2998-08-02T16:00:00"), "not a date in the past"),
        ("xmp", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("xmp", "<a>" + " " * 9000 + "</a>", "over 0.008 MB"),
        ("json", '{"photoTakenTime": {"timestamp": "146', "not valid JSON"),
        ("json", "[" * 5000, "not valid JSON"),
        ("json", json.dumps({"photoTakenTime": {"timestamp": "0"}}), "'0', is not a Unix time"),
        ("json", json.dumps({"photoTakenTime": {"timestamp": 1460196000000}}), "not a Unix time"),
        ("json", json.dumps({"photoTakenTime": None}), "not a Unix time"),
        ("json", None, "no regular file"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_unusable_sidecar_gets_a_note(tmp_path, monkeypatch, suffix, text, cause):
    monkeypatch.setattr(sidecars, "LARGEST", 8000)
    sidecar = tmp_path / f"a.jpg.{suffix}"
    os.mkfifo(sidecar) if text is None else sidecar.write_text(text)
    found = capture(photo(tmp_path / "a.jpg", 0, "2019:07:14 12:20:00"))
    assert (found.time.isoformat(), found.source) == ("2019-07-14T12:20:00+02:00", "tags")
    assert sidecar.name in found.note and cause in found.note
