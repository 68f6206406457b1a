import json
import os
import shutil
from pathlib import Path

import pytest
from PIL import ImageDraw

from laplace_nn import EpisodicTimeline
from laplace_nn.video import MediaWarning, ThumbnailEncoder
from laplace_nn.video.memory import likeness
from laplace_nn.video.memory import roll as indexing
from tests.video import media
from tests.video.memory.roll import photo, touch, video, view

ORDER = ["b/old.heic", "a/IMG_0001.MOV", *(f"burst/IMG_{n}.jpg" for n in range(8, 13))]
ORDER += ["VID_20200101_101500.mp4", "b/c/IMG_0001.MOV", "scan.png"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("original")
    photo(root / ORDER[0], 1, "2009:07:01 08:00:00")
    video(root / ORDER[1], [2, 3], creation_time="2015-03-10T12:00:00Z")
    for number, name in enumerate(ORDER[2:7]):  # one view, through which a ball flies
        ImageDraw.Draw(picture := view(4)).ellipse([12 * number, 20, 12 * number + 9, 29], "white")
        photo(root / name, picture, "2019:05:03 20:00:00")
    video(root / ORDER[7], [5])
    video(root / ORDER[8], [2, 6], creation_time="2021-08-10T12:00:00Z")
    touch(photo(root / ORDER[9], 7), "2022-02-02 10:00")
    return root


@pytest.fixture
def roll(original, tmp_path):
    return shutil.copytree(original, tmp_path / "roll")


@pytest.fixture
def index(roll, tmp_path):
    return "index", roll, "--memory", tmp_path / "m", "--encoder", "thumbnail"


def listed(answer, roll):
    return [str(Path(each["file"]).relative_to(roll)) for each in answer["recordings"]]


def test_a_roll_is_in_capture_order_and_says_what_it_left_out(cli, roll, index):
    (roll / "a" / "broken.mp4").write_text("no video")
    (roll / "empty.jpg").touch()
    (roll / "gone.jpg").symlink_to("nowhere")
    (roll / "b" / "loop").symlink_to(roll)
    (roll / "IMG_1.AAE").touch()
    (roll / "._scan.png").touch()
    shutil.copy(roll / ORDER[0], roll / "burst" / "twin.heic")
    text = cli.text(*index)
    assert "Added 10 files" in text and "Skipped 3 files" in text and ".aae" in text
    assert (
        f"dated by name:\n  {roll / ORDER[7]}" in text and f"changed:\n  {roll / ORDER[9]}" in text
    )
    again = cli.json(*index)
    assert listed(again, roll) == ORDER and (again["added"], len(again["known"])) == ([], 10)
    assert {Path(path).stem for path in again["skipped"]} == {"broken", "empty", "gone"}
    assert again["copies"] == {str(roll / "burst/twin.heic"): str(roll / ORDER[0])}
    assert "2009-07-01 08:00:00  photo   old.heic" in cli.text("info", index[3])


def test_answers_give_dates_and_name_the_very_file(cli, roll, index, tmp_path):
    cli.text(*index)
    memory, cue = index[3], photo(tmp_path / "cue.png", 2)
    for at, name in [("2015-03-10", "a/IMG_0001.MOV"), ("August 2021", "c/IMG_0001.MOV")]:
        assert f"s    {name} at 0:02" in cli.text("recall", memory, "--at", at, "--cue", cue)
    for number in range(2, 7):
        question = "recall", memory, "--at", "2019-05-03", "20:00", "--cue", roll / ORDER[number]
        answer = cli.json(*question)
        assert answer["sight"]["photo"] == str(roll / ORDER[number])
        assert answer["sight"]["date"].startswith("2019-05-03T20:00:00")
        assert answer["next"][0]["file"] == str(roll / ORDER[number + 1])
    assert "2019-05-03 20:00:00  IMG_10.jpg  " in cli.text(
        "locate", memory, "--image", roll / ORDER[4], "--top", 1
    )
    for at in ("2019-05-03", "2016", "1990", "2030-01"):
        assert "No match" in cli.text("recall", memory, "--at", at, "--cue", cue)
    assert cli.json("recall", memory, "--ago", "7y", "--cue", cue)["sight"]["date"] < "2016"


def test_a_second_run_reads_only_what_is_new(cli, roll, index, monkeypatch):
    cli.text(*index)
    (roll / "b").rename(roll / "moved")
    os.utime(roll / ORDER[1])
    new = [photo(roll / "a" / "older.jpg", 8, "2001:01:02 03:04:05")]
    new += [photo(roll / ORDER[2], 9, "2019:05:03 20:00:00")]  # edited
    new += [photo(roll / ORDER[3], 10, "2023:01:01 10:00:00")]  # the name is used again
    answer = cli.json(*index)
    assert answer["added"] == list(map(str, new))
    moved = [name.replace("b/", "moved/") for name in ORDER]
    assert listed(answer, roll) == ["a/older.jpg", *moved, ORDER[3]]
    before = index[3].stat().st_mtime_ns
    monkeypatch.setattr(likeness, "digest", pytest.fail)
    assert cli.json(*index)["added"] == [] and index[3].stat().st_mtime_ns == before


def test_ctrl_c_keeps_what_was_read(cli, roll, index, monkeypatch):
    monkeypatch.setattr(indexing, "SAVE_EVERY", 0)
    read, on_disk = indexing.read_capture, []

    def interrupted(path, sidecars):
        if path.name == "IMG_10.jpg":
            on_disk.append(index[3].exists())
            raise KeyboardInterrupt
        return read(path, sidecars)

    with monkeypatch.context() as patch:
        patch.setattr(indexing, "read_capture", interrupted)
        code, _, err = cli(*index)
    assert code == 130 and "Indexing 1 of 10" in err and "after 5 new files" in err
    answer = cli.json(*index)
    assert on_disk == [True] and len(answer["added"]) == 5 and listed(answer, roll) == ORDER


def test_strict_refuses_what_would_play_in_part(cli, tmp_path):
    good = photo(tmp_path / "roll" / "good.jpg", 0)
    cut = media.cut(photo(tmp_path / "roll" / "cut.jpg", media.noise(1, (256, 256))[0]), 0.8)
    memory = "--memory", tmp_path / "m", "--encoder", "thumbnail"
    assert "cut.jpg" in cli.error("remember", cut, *memory, "--strict")
    code, out, _ = cli("index", cut.parent, *memory, "--strict", "--json")
    assert (code, json.loads(out)["added"], list(json.loads(out)["skipped"])) == (
        1,
        [str(good)],
        [str(cut)],
    )
    assert "cut.jpg" in cli.error("locate", memory[1], "--image", cut, "--strict")
    assert "cut.jpg" in cli.error("recall", memory[1], "--ago", 1, "--cue", cut, "--strict")
    with pytest.warns(MediaWarning) as told:
        assert cli.json("index", cut.parent, *memory)["added"] == [str(cut)]
    assert len(told) == 1


def test_nothing_to_index_makes_no_memory(cli, index, tmp_path):
    (tmp_path / "void").mkdir()
    assert "no videos or photos" in cli.error("index", tmp_path / "void", *index[2:])
    assert "does not exist" in cli.error(*index[:2], tmp_path / "absent", *index[2:])
    (tmp_path / "void" / "a.mp4").touch()
    assert cli("index", tmp_path / "void", *index[2:]).code == 1 and not index[3].exists()


def test_forget_leaves_nothing_of_a_file(cli, roll, index, tmp_path):
    cli.text(*index)
    memory = index[3]
    before = memory.read_bytes()
    assert "'a/IMG_0001.MOV', 'c/IMG_0001.MOV'" in cli.error("forget", memory, "IMG_0001.MOV")
    assert "not in this memory" in cli.error("forget", memory, "scan.png", "other.png")
    assert memory.read_bytes() == before

    (roll / ORDER[1]).unlink()
    answer = cli.json("forget", memory, roll / ORDER[1], roll / "burst", "scan.png")
    assert listed(answer, roll) == [ORDER[0], *ORDER[7:9]] and b"burst" not in memory.read_bytes()
    kept = [roll / name for name in listed(answer, roll)]
    cli.text("index", *kept, "--memory", tmp_path / "never", "--encoder", "thumbnail")
    left, never = (EpisodicTimeline.load(path) for path in (memory, tmp_path / "never"))
    assert left.extras["keyframes/jpeg"].equal(never.extras["keyframes/jpeg"])
    assert (left.inputs - never.inputs).abs().max() < 1e-5
    assert left.extras["encoder"] == ThumbnailEncoder().identity


def test_a_forgotten_file_and_its_copy_stay_out_until_it_is_named(cli, roll, index):
    twin = shutil.copy(roll / ORDER[0], roll / "burst" / "twin.heic")
    cli.text("remember", roll / ORDER[9], *index[2:])
    cli.text(*index)
    cli.text("forget", index[3], "old.heic", "scan.png")
    answer = cli.json(*index)
    assert listed(answer, roll) == ORDER[1:9]
    assert set(answer["forgotten"]) == {str(twin), str(roll / ORDER[0]), str(roll / ORDER[9])}
    cli.text("index", roll / ORDER[0], *index[2:])
    assert "Left out 1 forgotten file;" in cli.text(*index)
    assert listed(cli.json("info", index[3]), roll) == ORDER[:9]


def test_forget_clears_the_cache_even_of_a_deleted_file(cli, roll, index, tmp_path, monkeypatch):
    monkeypatch.setenv("LAPLACE_NN_CACHE", str(tmp_path / "cache"))
    cli.text("remember", roll / ORDER[7], *index[2:])
    kept = set((tmp_path / "cache" / "embeddings").iterdir())
    cli.text("remember", roll / ORDER[1], *index[2:])
    assert set((tmp_path / "cache" / "embeddings").iterdir()) > kept
    (roll / ORDER[1]).unlink()
    cli.text("forget", index[3], roll / ORDER[1])
    assert set((tmp_path / "cache" / "embeddings").iterdir()) == kept


def test_a_name_used_again_without_tags_loses_nothing(cli, roll, index):
    clip, command = roll / "card" / "00001.mp4", ("index", roll / "card", *index[2:])
    for scenes, day, dates in [([1, 2], 1, [1]), ([3, 4], 2, [1, 2]), ([3, 4, 5], 3, [1, 3])]:
        touch(video(clip, scenes), f"2020-01-0{day} 12:00")
        assert [int(each["date"][8:10]) for each in cli.json(*command)["recordings"]] == dates


def test_remember_and_index_share_a_memory(cli, roll, index, tmp_path):
    first, later = (photo(tmp_path / f"{seed}.png", seed) for seed in (20, 21))
    cli.text("remember", first, *index[2:])
    assert "has no dates" in cli.error("recall", index[3], "--at", "2019")
    assert "has no date" in cli.text("index", roll / "a", *index[2:])
    cli.text("remember", later, *index[2:], "--gap", "1h")
    names = [Path(each["file"]).name for each in cli.json(*index)["recordings"]]
    assert names[:4] == ["20.png", "old.heic", "IMG_0001.MOV", "21.png"]


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="other systems allow only UTF-8 names")
def test_names_that_are_not_utf_8(cli, tmp_path):
    folder = tmp_path / os.fsdecode(b"\xe9t\xe9")
    picture, memory = photo(folder / os.fsdecode(b"caf\xe9.jpg"), 0), folder / os.fsdecode(b"m\xff")
    for _ in range(2):
        cli.text("index", folder, "--memory", memory, "--encoder", "thumbnail")
    found = cli.json("locate", memory, "--image", picture, "--report", tmp_path / "r.html")
    assert [match["file"] for match in found["matches"]] == [str(picture)]
    assert "%E9t%E9/caf%E9.jpg" in (tmp_path / "r.html").read_text()
    assert cli.json("forget", memory, picture)["frames"] == 0
