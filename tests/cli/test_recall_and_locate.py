import shutil
from pathlib import Path

import pytest
from PIL import Image

from laplace_nn import EpisodicTimeline
from laplace_nn.video import frame_at
from tests.layers.stored import make


@pytest.mark.parametrize(("ago", "city"), [("38", "paris"), ("0:18", "london")])
def test_each_pointer_recalls_its_city(cli, trip, cities, clips, ago, city):
    answer = cli.json("recall", trip, "--ago", ago, "--label", *cities)
    assert answer["probabilities"][str(clips / f"{city}.png")] > 0.95
    assert sum(answer["probabilities"].values()) == pytest.approx(1)
    assert Path(answer["next"][0]["file"]).name == f"{city}.mp4"
    assert answer["note"] is None
    text = cli.text("recall", "--label", cities[0], "--label", cities[1], trip, "--ago", ago)
    assert f"+1 s    {city}.mp4 at 0:0" in text and f"%  {city}.png" in text.splitlines()[-2]


def test_a_cue_replaces_the_present(cli, trip, clips):
    answer = cli.json("recall", trip, "--ago", "12s", "--cue", clips / "london.mp4")
    assert "filler.mp4" in {Path(step["file"]).name for step in answer["next"]}
    assert "filler" not in cli.json("recall", trip, "--ago", "18s")["next"][0]["file"]


def test_a_cue_that_was_not_seen_around_then_is_no_match(cli, trip, clips, cities):
    unseen = cli.json("recall", trip, "--ago", "38s", "--cue", cities[2], "--label", *cities)
    assert (unseen["sight"], unseen["next"], unseen["probabilities"]) == (None, [], {})
    assert unseen["note"] == "No match: the cue was not seen around then."
    other = cli.text("recall", trip, "--ago", "8s", "--cue", clips / "paris.mp4")
    assert "No match" in other and "another time: paris.mp4 at 0:03.9, 36 s ago" in other


def test_no_match_shows_the_closest_and_a_threshold_can_take_it(cli, trip, cities):
    question = ("recall", trip, "--ago", "38s", "--cue", cities[2])
    answer = cli.json(*question)
    closest, least = answer["closest"], answer["threshold"]
    assert 0 < closest["score"] < least
    verdict = f"(score {closest['score']:.2f}; a match needs 0."
    line = cli.text(*question).splitlines()[-1]
    assert line.startswith(f"The closest is {Path(closest['file']).name}") and verdict in line
    taken = cli.json(*question, "--threshold", closest["score"] - 0.001)["sight"]
    assert (taken["file"], taken["score"]) == (closest["file"], closest["score"])
    assert "from 0 to 1" in cli.error(*question, "--threshold", 2)


def test_other_footage_does_not_drown_a_cue(cli, clips, tmp_path):
    remember = ("remember", "--memory", tmp_path / "m", "--encoder", "thumbnail", "--fps", 2)
    cli.text(*remember, clips / "rome.png", "--hold", "10min")
    cli.text(*remember, clips / "hotel.mp4", clips / "paris.mp4")
    cli.text(*remember, clips / "hotel.mp4", "--gap", "1d")
    answer = cli.json("recall", tmp_path / "m", "--ago", "1d")
    assert {step["file"] for step in answer["next"]} == {str(clips / "paris.mp4")}


def test_locate_gives_the_file_and_timestamp(cli, trip, clips, tmp_path):
    frame_at(clips / "paris.mp4", 2.5).image.save(tmp_path / "frame.png")
    best = cli.json("locate", trip, "--image", tmp_path / "frame.png")["matches"][0]
    assert (best["file"], best["timestamp_seconds"]) == (str(clips / "paris.mp4"), 2.5)
    assert best["ago_seconds"] == pytest.approx(40 - 2.5 - 1 / 12, abs=1e-3)
    assert best["score"] == 1
    assert "37 s ago  paris.mp4 at 0:02.5" in cli.text(
        "locate", trip, "--image", tmp_path / "frame.png"
    )


def test_each_visit_is_a_match_and_the_unseen_is_none(cli, trip, clips):
    hotel = ("locate", trip, "--image", clips / "hotel.mp4")
    matches = cli.json(*hotel)["matches"]
    assert [match["ago_seconds"] for match in matches] == pytest.approx([4, 24, 44], abs=4)
    after = [match["followed_by"] and Path(match["followed_by"]["file"]).stem for match in matches]
    assert after == [None, "london", "paris"]
    assert len(cli.json(*hotel, "--top", 2)["matches"]) == 2
    rome = ("locate", trip, "--image", clips / "rome.png")
    assert cli.json(*rome)["matches"] == []
    assert "No match" in cli.text(*rome)
    assert cli.json(*rome, "--threshold", 0.3)["matches"]


def test_texts_with_clip_whose_weights_move(cli, parts, cities, tiny_clip, tmp_path):
    path, weights = tmp_path / "m", shutil.copytree(tiny_clip, tmp_path / "weights")
    cli.text("remember", *parts, "--memory", path, "--weights", weights)
    for ago, city in [(38, "Paris"), (18, "London")]:
        answer = cli.json("recall", path, "--ago", ago, "--label", "Paris", "London", "Rome")
        assert answer["probabilities"][city] > 0.9
    assert "use one kind" in cli.error("recall", path, "--ago", 38, "--label", "Paris", cities[0])
    assert "pari.jpg" in cli.error("recall", path, "--ago", 38, "--label", "pari.jpg")

    moved, question = weights.rename(tmp_path / "moved"), ("locate", path, "--text", "Big Ben")
    assert "--weights" in cli.error(*question)
    assert cli.json("recall", path, "--ago", 18)["next"]  # which needs no encoder
    assert cli.json(*question, "--weights", moved)["matches"][0]["file"] == str(parts[4])

    config = moved / "open_clip_config.json"
    config.write_text(config.read_text().replace("0.25", "0.5"))
    assert "was made with the encoder clip" in cli.error(*question, "--weights", moved)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["recall", "--ago", "2h"], "reaches from 2 s to 48 s ago"),
        (["recall", "--ago", "0"], "outside this memory"),
        (["recall", "--ago", "yesterday"], "--ago takes a duration"),
        (["recall"], "--ago"),
        (["recall", "--ago", "9", "--at", "2019"], "either --ago or --at"),
        (["recall", "--at", "Tuesday"], "no date"),
        (["recall", "--ago", "9", "--label", "Paris"], "cannot read text"),
        (["recall", "--ago", "9", "--label", "x" * 5000], "cannot read text"),
        (["recall", "--ago", "9", "--label", " "], "--label is empty"),
        (["recall", "--ago", "9", "--cue", "absent.mp4"], "absent.mp4"),
        (["recall", "--ago", "9", "--report", "no/such.html"], "folder does not exist"),
        (["locate"], "either --text or --image"),
        (["locate", "--text", "Paris"], "cannot encode text"),
        (["locate", "--text", "Paris", "--threshold", "80"], "is a cosine"),
    ],
)
def test_a_mistake_is_one_line(cli, trip, arguments, cause):
    assert cause in cli.error(arguments[0], trip, *arguments[1:])


def test_a_memory_that_was_reset_is_refused(cli, trip, tmp_path):
    memory = EpisodicTimeline.load(trip)
    memory.reset()
    memory.save(tmp_path / "m")
    assert "was reset" in cli.error("recall", tmp_path / "m", "--ago", 9)


def test_the_committed_version_1_file_answers_and_grows(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = shutil.copy(make.FOLDER / "videos-v1.safetensors", "m")
    for name, colour in make.COLOURS.items():
        Image.new("RGB", (8, 8), colour).save(f"{name}.png")
    info = cli.json("info", path)
    assert (info["frames"], info["duration_seconds"], info["folded"]) == (920, 490, True)
    for ago, colour in [(275, "green.png"), (75, "blue.png")]:
        answer = cli.json("recall", path, "--ago", ago, "--label", "green.png", "blue.png")
        assert answer["probabilities"][colour] > 0.95
        assert answer["next"][-1]["file"] == f"/videos/{colour}"
    centre = EpisodicTimeline.load(path).extras["centre"]
    original, taken = Path(path).read_bytes(), Path(f"{path}.v1")
    taken.write_text("another file")
    with pytest.warns(UserWarning, match="kept whole"):
        cli.text("remember", "white.png", "--memory", path, "--gap", "96s", "--hold", "1min")
    assert Path(f"{path}.v1-2").read_bytes() == original and taken.read_text() == "another file"
    assert EpisodicTimeline.load(path).extras["centre"].equal(centre)
    (match,) = cli.json("locate", path, "--image", "green.png")["matches"]
    assert (match["file"], match["score"]) == ("/videos/green.png", 1)
    assert 270 + 156 <= match["ago_seconds"] <= 280 + 156
    cli.text("forget", path, "green.png")
    assert not cli.json("locate", path, "--image", "green.png")["matches"]


def test_real_footage_in_parts(cli, real_data, tmp_path):
    root, path = real_data / "trip", tmp_path / "m"
    hotel, filler = root / "hotel.mp4", root / "filler"
    cities = [str(root / name) for name in ("paris.mp4", "london.jpg", "rome.jpg")]
    parts = [hotel, cities[0], filler, hotel, cities[1], filler, hotel]
    cli.text("remember", *parts, "--memory", path, "--encoder", "thumbnail")
    for ago, city in zip(("40s", "18s"), cities, strict=False):
        answer = cli.json("recall", path, "--ago", ago, "--label", *cities)
        assert answer["probabilities"][city] > 0.95
    found = [len(cli.json("locate", path, "--image", each)["matches"]) for each in (hotel, *cities)]
    assert found == [3, 1, 1, 0]


def test_a_lasting_cue_does_not_hide_what_followed(cli, real_data, tmp_path):
    trip, file = real_data / "trip", tmp_path / "memory"
    hotel, paris, london = trip / "hotel.mp4", trip / "paris.mp4", trip / "london.jpg"
    others = sorted((trip / "filler").iterdir())
    parts = [hotel, paris, *others, hotel, london, trip / "filler", hotel]
    cli.text("remember", *parts, "--memory", file, "--encoder", "thumbnail", "--hold", "2s")
    answer = cli.json("recall", file, "--ago", "80s", "--label", paris, london, trip / "rome.jpg")
    assert answer["probabilities"][str(paris)] > 0.95
    assert {step["file"] for step in answer["next"]} == {str(paris)}


def test_loose_arguments(cli, trip, cities):
    answer = cli.json(
        "recall", trip, "--ago", *["0", "min", "38", "s", "ago"], f"--label={cities[0]}", cities[1]
    )
    assert (answer["ago_seconds"], list(answer["probabilities"])) == (38, cities[:2])
    assert "/m'" in cli.error("recall", "--ago", "38s", "m")  # a file, not minutes


def test_similar_scenes_do_not_interfere(cli, real_data, tmp_path):
    trip, file = real_data / "trip", tmp_path / "memory"
    hotel, others = trip / "hotel.mp4", sorted((trip / "filler").iterdir())
    parts = [
        hotel,
        trip / "paris.mp4",
        *others[:5],
        hotel,
        trip / "london.jpg",
        *others[5:9],
        hotel,
    ]
    cli.text("remember", *parts, "--memory", file, "--encoder", "thumbnail")
    assert cli.json("recall", file, "--ago", 74)["note"] is None
    answer = cli.json("recall", file, "--ago", 67, "--cue", trip / "paris.mp4")
    assert [step["photo"] for step in answer["next"]] == list(map(str, others[:2]))
    for unseen in others[9:]:
        assert "No match" in cli.json("recall", file, "--ago", 50, "--cue", unseen)["note"]


def test_a_folder_of_photos_names_each(cli, cities, tmp_path):
    (folder := tmp_path / "cities").mkdir()
    london, paris, rome = sorted(shutil.copy(city, folder) for city in cities)
    cli.text("remember", folder, "--memory", tmp_path / "m", "--encoder", "thumbnail", "--fps", 1)
    answer = cli.json("recall", tmp_path / "m", "--ago", 2, "--cue", london)
    assert [(step["file"], step["photo"]) for step in answer["next"]] == [
        (str(folder), photo) for photo in (paris, rome)
    ]
    assert "cities/paris.png" in cli.text("locate", tmp_path / "m", "--image", paris)
    assert "as a whole" in cli.error("forget", tmp_path / "m", paris)
