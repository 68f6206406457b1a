"""What `index` leaves out, and how dates follow from a whole roll, over one run or several."""

import shutil
import time
from itertools import permutations
from pathlib import Path

import pytest
import torch

from laplace_nn import EpisodicTimeline
from laplace_nn.video import EncoderError, ThumbnailEncoder, VideoMemory, decoding, embed
from laplace_nn.video.memory import roll
from tests.layers.stored import make_roll
from tests.video.memory.devices import (
    in_rome,  # noqa: F401
    iphone_photo,
    iphone_video,
    takeout,
    xmp,
)
from tests.video.memory.roll import photo, touch, video, view

LIVE = "the video of a Live Photo"


class Counting(ThumbnailEncoder):
    def __init__(self, size=13):
        super().__init__(size)
        self.batches = []

    def encode_images(self, images):
        self.batches.append(len(images))
        return super().encode_images(images)


def index(path, *folders):
    """One run of the command: what it did, and each file's date, oldest first."""
    with VideoMemory.editing(path, lambda: VideoMemory("thumbnail")) as memory:
        done = memory.index(*folders, progress=False)
    listed = VideoMemory.load(path).info()["recordings"]
    return done, {Path(each["file"]).name: each["date"] for each in listed}


def test_what_systems_keep_is_left_out_and_a_users_folders_are_not(tmp_path):
    theirs = {
        "deleted files": [
            *("#recycle", "a/@Recycle", "$Recycle.Bin", "RECYCLER", ".Trash-1000", "share/Trash"),
            *("Network Trash Folder", "Takeout/Google Photos/Bin", "session/Trash"),
        ],
        "snapshots or old versions": ["#snapshot", "@Recently-Snapshot", "Backups.backupdb"],
        "previews or caches": [
            *("@eaDir", "F.photoslibrary/resources", "F.photoslibrary/private", "tagged"),
            *("Old.photolibrary/Thumbnails", "A.aplibrary/Previews", "iPhoto Library/Data"),
            *("Catalog Previews.lrdata", "session/CaptureOne/Cache", "PRIVATE/M4ROOT/THMBNL"),
            *("Film.fcpbundle/Day/Render Files", "iPod Photo Cache", "immich/thumbs"),
        ],
        "hidden": [".git"],
    }
    own = ["#1 picks", "@home", "Trash", "Recycled", "Snapshots", "School/resources", "Previews"]
    own += ["Cache", "thumbs", "F.photoslibrary/originals/resources", "Old.photolibrary/Masters"]
    own += ["Film.fcpbundle/Day/Original Media", "Recycle Bin art", "Library/Data"]
    reasons = {str(tmp_path / name): why for why, names in theirs.items() for name in names}
    for seed, folder in enumerate([*reasons, *own]):
        photo(tmp_path / folder / "a.png", seed)
    marks = ["share/Trash/files", "share/Trash/info", "session/s.cosessiondb"]
    for mark in [*marks, "tagged/CACHEDIR.TAG", "immich/thumbs/.immich"]:
        (tmp_path / mark).touch()
    (tmp_path / "gone.jpg.json").write_text(takeout("2020-01-01T10:00:00Z", trashed=True))
    for name in ("gone.jpg", ".trashed-1700000000-a.jpg"):
        reasons[str(photo(tmp_path / name, 99))] = "deleted files"
    memory = VideoMemory("thumbnail")
    done = memory.index(tmp_path)
    assert set(done.added) == {str(tmp_path / folder / "a.png") for folder in own}
    assert done.left_out == reasons
    assert len(memory.index(tmp_path / "#recycle", tmp_path / "gone.jpg").added) == 2


def test_a_folder_of_nothing_but_previews_says_so(tmp_path):
    photo(tmp_path / "F.photoslibrary" / "resources" / "a.jpg", 0)
    with pytest.raises(ValueError, match=r"no videos or photos.*resources.*previews"):
        VideoMemory("thumbnail").index(tmp_path)


def test_zones_come_from_the_same_camera_in_any_order_of_runs(tmp_path):
    iphone_photo(tmp_path / "a" / "1.jpg", 0, "2017:06:15 14:00:00")
    iphone_video(tmp_path / "b" / "2.mov", [1], "2017-06-15T14:30:00-0400")
    iphone_photo(tmp_path / "c" / "3.jpg", 2, "2017:06:15 15:00:00")
    iphone_photo(tmp_path / "b" / "other.jpg", 3, "2017:06:15 15:00:00", model="X-T20")
    iphone_photo(tmp_path / "c" / "home.jpg", 4, "2017:06:25 15:00:00")
    expected = [
        ("other.jpg", "2017-06-15T15:00:00+02:00"),
        ("1.jpg", "2017-06-15T14:00:00-04:00"),
        ("2.mov", "2017-06-15T14:30:00-04:00"),
        ("3.jpg", "2017-06-15T15:00:00-04:00"),
        ("home.jpg", "2017-06-25T15:00:00+02:00"),
    ]
    done, dates = index(tmp_path / "m", tmp_path)
    assert list(dates.items()) == expected
    guesses = {Path(path).stem: how for path, how in done.guessed_zones.items()}
    assert guesses == {
        "other": "computer",
        "1": "neighbours",
        "3": "neighbours",
        "home": "computer",
    }
    for order in permutations("abc"):
        runs = [index(tmp_path / "".join(order), tmp_path / folder) for folder in order]
        assert list(runs[-1][1].items()) == expected


def test_dates_stay_when_the_computer_travels_or_a_sidecar_is_lost(tmp_path, monkeypatch):
    photo(tmp_path / "a.jpg", 0, "2017:06:15 14:00:00")
    photo(tmp_path / "b.jpg", 1)
    (sidecar := tmp_path / "b.jpg.json").write_text(takeout("2018-01-01T10:00:00Z"))
    before = index(tmp_path / "m", tmp_path)[1]
    monkeypatch.setenv("TZ", "EST5")
    time.tzset()
    sidecar.unlink()
    (tmp_path / "a.xmp").write_text(xmp(Rating="5"))
    done, after = index(tmp_path / "m", tmp_path)
    assert after == before and not done.redated


def test_a_new_sidecar_redates_without_embedding(tmp_path):
    path, memory = photo(tmp_path / "a.jpg", 0, "2023:01:20 19:00:00"), VideoMemory(Counting())
    memory.index(tmp_path)
    memory.encoder.batches.clear()
    (tmp_path / "a.xmp").write_text(xmp(DateTimeOriginal="1998-08-02T16:00:00"))
    change = {"was": "2023-01-20T19:00:00+01:00", "now": "1998-08-02T16:00:00+02:00"}
    assert memory.index(tmp_path).redated == {str(path): change}
    assert memory.present().date.year == 1998 and not memory.encoder.batches


@pytest.mark.parametrize(
    ("name", "photos", "videos", "when", "is_one"),
    [
        ("UUID_3", "A-1", "A-1", "2017-06-15T14:00:00", True),
        ("IMG_1", None, "A-1", "2017-06-15T14:00:00", True),
        ("IMG_1", None, None, "2017-06-15T14:00:00", True),
        ("IMG_1", "A-1", "B-2", "2017-06-15T14:00:00", False),
        ("IMG_1", None, None, "2014-06-15T14:00:00", False),
    ],
)
def test_a_live_photo_is_one_recording(tmp_path, name, photos, videos, when, is_one):
    still = iphone_photo(tmp_path / "r" / "IMG_1.jpg", 0, "2017:06:15 14:00:01", photos)
    clip = iphone_video(tmp_path / "r" / f"{name}.MOV", [0], f"{when}-0400", videos)
    done, dates = index(tmp_path / "m", still.parent)
    assert done.left_out == ({str(clip): LIVE} if is_one else {}) and len(dates) == 2 - is_one
    if is_one:
        assert dates == {"IMG_1.jpg": "2017-06-15T14:00:01-04:00"}
    for first in (still, clip):
        index(tmp_path / first.name, first)
        assert index(tmp_path / first.name, still.parent)[1] == dates


def test_a_live_photos_video_is_read_once_and_forgotten_with_it(tmp_path, monkeypatch):
    still = iphone_photo(tmp_path / "r" / "IMG_1.heic", 0, "2017:06:15 14:00:01", "A-1")
    clip = iphone_video(tmp_path / "r" / "IMG_1.MOV", [0], "2017-06-15T14:00:00-0400", "A-1")
    index(tmp_path / "m", still.parent)
    with monkeypatch.context() as patch:
        patch.setattr(roll, "read_capture", pytest.fail)
        assert index(tmp_path / "m", still.parent)[0].left_out == {str(clip): LIVE}
    with VideoMemory.editing(tmp_path / "m") as memory:
        memory.forget(still)
    still.unlink()
    done, dates = index(tmp_path / "m", still.parent)
    assert (done.forgotten, dates) == ([str(clip)], {})


def test_a_video_stands_in_for_a_photo_that_cannot_be_read(tmp_path):
    still = iphone_photo(tmp_path / "IMG_1.jpg", 0, "2017:06:15 14:00:01", "A-1")
    still.write_bytes(still.read_bytes()[:200])
    clip = iphone_video(tmp_path / "IMG_1.MOV", [0], "2017-06-15T14:00:00-0400", "A-1")
    done = VideoMemory("thumbnail").index(tmp_path)
    assert (done.added, list(done.skipped)) == ([str(clip)], [str(still)])


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_roll_is_brought_up_to_date_without_embedding(tmp_path, version):
    stored = shutil.copy(make_roll.FOLDER / f"roll-v{version}.safetensors", tmp_path / "m")
    memory, root = VideoMemory.load(stored, Counting(1)), make_roll.write_roll(tmp_path / "roll")
    before = memory.info()["recordings"]
    assert [each["date"][:13] for each in before] == {
        2: ["2023-01-20T19", "2024-03-05T03", "2024-03-05T11", "2024-03-06T10"],
        3: ["1998-08-02T16", "2024-03-05T11", "2024-03-05T15"],
    }[version]
    memory.encoder.batches.clear()
    done = memory.index(root, save_to=stored)
    assert not (done.added or memory.encoder.batches) and len(done.redated) == 2 * (version == 2)
    after = VideoMemory.load(stored).info()["recordings"]
    assert [(each["date"], each["dated_by"], each["zone_by"]) for each in after[:3]] == [
        ("1998-08-02T16:00:00+02:00", "sidecar", "file"),
        ("2024-03-05T11:30:00+01:00", "name", "computer"),
        ("2024-03-05T15:04:05+01:00", "name", "computer"),
    ]
    assert len(after) == len(before)
    scan = memory.encoder.encode_images([make_roll.picture(0)])[0]
    assert memory.locate(scan).closest.place.date.year == 1998


def test_an_older_memory_keeps_what_would_now_be_left_out(tmp_path):
    root, path = tmp_path / "r", tmp_path / "m"
    binned = photo(root / "#recycle" / "old.jpg", 0, "2020:01:01 10:00:00")
    snapshot = photo(root / "#snapshot" / "a.jpg", 1, "2020:01:02 10:00:00")
    real = shutil.copy(snapshot, root / "a.jpg")
    still = iphone_photo(root / "IMG_1.jpg", 2, "2017:06:15 14:00:01", "A-1")
    clip = iphone_video(root / "IMG_1.MOV", [2], "2017-06-15T14:00:00+0200", "A-1")
    bare = touch(photo(root / "bare.png", 3), "2021-01-01 10:00")
    before = index(path, binned, snapshot, still, clip, bare)[1]
    with EpisodicTimeline.editing(path) as timeline:
        timeline.extras["video"]["version"] = 2
        for entry in timeline.extras["video"]["recordings"]:
            del entry["capture"], entry["zone_by"]
    touch(bare, "2022-01-01 10:00")
    for run in range(2):
        done, after = index(path, root)
        assert after == before and not (done.added or done.copies or done.redated)
        assert done.would_leave_out == {str(binned): "deleted files", str(clip): LIVE}
        assert str(real) in done.known and (str(snapshot) in str(done.notes)) == (run == 0)


def test_photos_are_encoded_in_batches_and_a_video_is_decoded_once(tmp_path, monkeypatch):
    files = [photo(tmp_path / f"{seed:02}.png", seed) for seed in range(40)]
    shutil.copy2(files[-1], tmp_path / "copy.png")
    clip, opened, pictures = video(tmp_path / "v.mp4", [50, 51]), [], decoding._pictures
    monkeypatch.setattr(
        decoding, "_pictures", lambda *a, **k: opened.append(a) or pictures(*a, **k)
    )
    memory = VideoMemory(Counting())
    done = memory.index(tmp_path)
    assert memory.encoder.batches[1:] == [32, 8, 8] and (len(opened), len(done.copies)) == (1, 1)
    clip.unlink()
    for seed, name in [(7, "07.png"), (39, "39.png"), (50, "v.mp4"), (51, "v.mp4")]:
        cue = memory.encoder.encode_images([view(seed)])[0]
        place = memory.locate(cue).closest.place
        assert place.name == name
        assert memory.encoder.encode_images([memory.picture(place)])[0] @ cue > 0.9


@pytest.mark.parametrize(("enough", "size"), [(None, (640, 480)), (100, (160, 120))])
def test_a_jpeg_is_decoded_no_larger_than_the_encoder_needs(tmp_path, enough, size):
    class Measuring(ThumbnailEncoder):
        enough_side = enough

        def encode_images(self, images):
            sizes.extend(image.size for image in images)
            return super().encode_images(images)

    path, sizes = photo(tmp_path / "a.jpg", view(0).resize((640, 480))), []
    memory = VideoMemory(Measuring())
    memory.index(tmp_path)
    embed(path, memory.encoder, cache=False)
    assert sizes[1:] == [size, size]


def test_pictures_are_the_same_from_the_cache(tmp_path):
    clip, jpegs = video(tmp_path / "v.mp4", [60, 61, 62]), []
    for _ in range(2):
        (memory := VideoMemory("thumbnail")).remember(clip)
        jpegs.append(memory.timeline().extras["keyframes/jpeg"])
    assert torch.equal(*jpegs) and len(memory.timeline().extras["keyframes/times"]) == 3


@pytest.mark.parametrize(("error", "kept"), [(OSError, 4), (EncoderError, 2)])
def test_a_photo_that_fails_the_encoder_does_not_take_its_batch_along(tmp_path, error, kept):
    class Picky(ThumbnailEncoder):
        def encode_images(self, images):
            if any(image.width == 9 for image in images):
                raise error("too narrow")
            return super().encode_images(images)

    for seed in range(5):
        photo(tmp_path / f"{seed}.png", view(seed).resize((9 if seed == 2 else 16, 16)))
    try:
        skipped = VideoMemory(Picky()).index(tmp_path, save_to=tmp_path / "m").skipped
        assert skipped == {str(tmp_path / "2.png"): "too narrow"}
    except EncoderError:
        assert error is EncoderError
    assert len(VideoMemory.load(tmp_path / "m").info()["recordings"]) == kept


def test_ctrl_c_keeps_the_photos_that_wait_for_their_batch(tmp_path, monkeypatch):
    files, read = [photo(tmp_path / f"{seed}.png", seed) for seed in range(4)], roll.read_capture

    def interrupted(path, sidecars):
        if path == files[3]:
            raise KeyboardInterrupt
        return read(path, sidecars)

    monkeypatch.setattr(roll, "read_capture", interrupted)
    with pytest.raises(KeyboardInterrupt):
        VideoMemory("thumbnail").index(tmp_path, save_to=tmp_path / "m")
    assert len(VideoMemory.load(tmp_path / "m").info()["recordings"]) == 3
