import random
import re
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline, MemoryFileError
from laplace_nn.video import EncoderError, ThumbnailEncoder, VideoMemory
from laplace_nn.video.memory import catalogue, keyframes
from laplace_nn.video.memory.merging import merge
from tests.layers.stored import make
from tests.video.memory.roll import video, view


def looks(count, features=64):
    return normalize(torch.randn(count, features), dim=1)


def noisy(vectors, length):
    return normalize(vectors + length * normalize(torch.randn_like(vectors), dim=-1), dim=-1)


def files(memory):
    return [each["file"] for each in memory.info()["recordings"]]


def test_embeddings_need_no_encoder(tmp_path):
    hotel, paris, london, rome = looks(4).numpy()
    memory = VideoMemory(fps=1)
    memory.remember(np.stack([hotel, paris]), name="monday")
    memory.remember(7 * np.stack([hotel, london]).astype(np.float16), gap=timedelta(2))
    memory.remember(hotel, gap="1 d")
    memory.save(tmp_path / "m")
    memory = VideoMemory.load(tmp_path / "m")
    labels = {"Paris": paris, "London": london, "Rome": rome}
    for ago, city, place in [("3d", "Paris", "monday"), ("1d", "London", "recording 2")]:
        answer = memory.recall(ago, labels=labels, report=tmp_path / "report.html")
        assert answer.probabilities[city] > 0.99
        assert str(answer.next[0].place) == f"{place} at 0:01.0"
    assert memory.recall("3d", cue=rome).sight is None
    assert memory.locate(text=paris).matches[0].place.file == "monday"
    with pytest.raises(EncoderError, match="has no encoder"):
        memory.locate(text="Paris")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"video": torch.ones(5, 63)}, r"must be \[T,64\]"),
        ({"video": torch.ones(1, 5, 64)}, r"must be \[T,64\]"),
        ({"video": torch.ones(0, 64)}, r"must be \[T,64\]"),
        ({"video": torch.ones(3, 64).index_fill(0, torch.tensor(2), torch.nan)}, "row 2"),
        ({"video": torch.zeros(64)}, "zeros"),
        ({"gap": -1}, "gap must be"),
        ({"hold": 0}, "hold must be"),
        ({"gap": 1, "taken": "2019"}, "not both"),
    ],
)
def test_bad_input_changes_nothing(arguments, cause):
    memory = VideoMemory()
    memory.remember(looks(5))
    before = memory.info()
    with pytest.raises(ValueError, match=cause):
        memory.remember(**{"video": looks(2), **arguments})
    assert memory.info() == before


def test_a_date_picks_one_of_seven_days_years_ago():
    memory, (cue, last, *days) = VideoMemory(), looks(9)
    memory.remember(last, taken="2025-01-01")
    for day, following in enumerate(days, 1):
        memory.remember(noisy(cue, 0.2), taken=datetime(2015, 6, day, 23 if day % 2 else 1))
        memory.remember(following, name=str(day), taken=datetime(2015, 6, day, 23, 30))
    for day in range(1, 8):
        assert memory.recall(at=date(2015, 6, day), cue=cue).next[0].place.file == str(day)
    elsewhere = memory.recall(at="2015-07-20", cue=cue)
    assert not elsewhere.next and re.search("another time: recording .*, 2015-06", elsewhere.note)


@given(st.permutations(range(6)), st.sets(st.integers(0, 5), max_size=5))
def test_order_of_adding_and_forgetting_leave_no_trace(order, forgotten):
    clips = looks(6 * 30).view(6, 30, -1)
    dates = [datetime(2001, 1, 1) + timedelta(seconds=s) for s in (0, 1, 1, 9e7, 9e7 + 2.5, 6e8)]
    memory, plain = VideoMemory(), VideoMemory()
    for index in order:
        memory.remember(clips[index], name=f"clip {index}", taken=dates[index])
    memory.forget(*(f"clip {index}" for index in forgotten))
    for index in sorted(set(order) - forgotten):
        plain.remember(clips[index], name=f"clip {index}", taken=dates[index])
    assert memory.info() == plain.info()
    torch.testing.assert_close(memory.timeline().state_dict(), plain.timeline().state_dict())


def test_forgetting_keeps_the_ages_of_the_rest(tmp_path):
    memory = VideoMemory()
    for name in "abca":
        memory.remember(looks(24), name=name, gap=10)
    assert memory.forget("b") == ["b"]
    assert memory.info()["duration_seconds"] == 38
    with pytest.raises(ValueError, match="'x' is not in this memory"):
        memory.forget("a", "x")
    assert files(memory) == ["a", "c", "a"]
    memory.forget("a", "c")
    memory.save(tmp_path / "m")
    with pytest.raises(ValueError, match="empty"):
        VideoMemory.load(tmp_path / "m").recall(3)


def test_the_saved_layer_is_one_that_was_written_frame_by_frame():
    memory, clips = VideoMemory(fps=2, span="1h"), looks(1400).view(2, 700, -1)
    for clip in clips:
        memory.remember(clip, gap=20)
    saved = memory.timeline()
    plain = EpisodicTimeline(64, saved.working, saved.episodic, 0.5, "history")
    plain.write(clips[:1] - saved.extras["centre"])
    plain.wait(20)
    plain.write(clips[1:] - saved.extras["centre"])
    assert (saved.recall() - plain.recall()).norm() < 1e-4 * plain.recall().norm()


def test_what_is_written_to_the_layer_is_an_unlisted_recording(tmp_path):
    memory, (first, direct, last), path = VideoMemory(), looks(72).view(3, 24, -1), tmp_path / "m"
    memory.remember(first, name="first")
    memory.save(path)
    with EpisodicTimeline.editing(path) as timeline:
        timeline.write(direct[None] - timeline.extras["centre"])
        timeline.extras["mine"] = 7
    with pytest.raises(MemoryFileError, match="has changed"):
        memory.save(path)
    with VideoMemory.editing(path) as memory:
        memory.remember(last, name="last")
    memory = VideoMemory.load(path)
    assert files(memory) == ["first", "last"] and memory.timeline().extras["mine"] == 7
    match = memory.locate(direct[-1]).closest
    assert (str(match.place), match.followed_by.file) == ("an unlisted recording", "last")


def test_an_encoder_of_your_own_is_given_again(tmp_path):
    class Mine(ThumbnailEncoder):
        name = "mine"

    VideoMemory(Mine(2)).save(tmp_path / "m")
    with pytest.raises(EncoderError, match="not built in"):
        _ = VideoMemory.load(tmp_path / "m").encoder
    with pytest.raises(MemoryFileError, match="size=2"):
        VideoMemory.load(tmp_path / "m", Mine(3))
    assert VideoMemory.load(tmp_path / "m", Mine(2)).encoder.size == 2


def test_a_lasting_scene_is_looked_past_unless_a_label_names_it():
    memory, (room, paris, london) = VideoMemory(), looks(3)
    drift = normalize(room + torch.linspace(0, 0.5, 360)[:, None] * looks(1), dim=1)
    memory.remember(drift, name="room")
    memory.remember(paris, name="paris")
    memory.remember(london, name="london")
    answer = memory.recall(30, cue=drift[:48], labels={"Paris": paris, "London": london})
    assert [step.place.file for step in answer.next] == ["room"] * 6 + ["paris"]
    assert answer.probabilities["Paris"] > 0.99
    named = memory.recall(30, cue=drift[:48], labels={"Paris": paris, "room": room})
    assert named.probabilities["room"] > 0.99
    assert memory.recall(30, cue=drift[9]).next[0].place.file == "paris"


def test_a_brief_scene_after_the_cue_is_not_passed_over():
    memory, scenes = VideoMemory(), looks(3)
    memory.remember(scenes.repeat_interleave(torch.tensor([48, 3, 96]), 0))
    steps = memory.recall(8, cue=scenes[0]).next
    assert [round(step.place.timestamp_seconds * 12) for step in steps[:2]] == [48, 59]


@given(st.lists(st.integers(1, 200), min_size=1, max_size=40))
def test_merging_keeps_every_cut(lengths):
    scenes, lengths = looks(len(lengths), 256), torch.tensor(lengths)
    frames = noisy(scenes.repeat_interleave(lengths, 0), 0.2)
    vectors, seconds = merge(frames, torch.full([len(frames)], 1 / 12, dtype=torch.float64))
    ends = (seconds.cumsum(0) * 12).round().long()
    assert set(lengths.cumsum(0).tolist()) <= set(ends.tolist()) and ends[-1] == len(frames)
    assert len(vectors) <= len(lengths) + len(frames) / 20 + 10
    owner = torch.searchsorted(lengths.cumsum(0), ends)
    assert torch.linalg.vecdot(vectors, scenes[owner]).min() > 0.97


def test_long_footage_is_merged_and_keeps_a_single_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "EXACT_FRAMES", 1000)
    memory, frames = VideoMemory(), noisy(looks(500).repeat_interleave(24, 0), 0.1)
    frames[777] = looks(1)
    memory.remember(frames, name="long")
    memory.remember(frames[:100].flip(1), name="short")
    for name in "ab":  # saving again does not round again
        memory.save(tmp_path / name)
        memory = VideoMemory.load(tmp_path / name)
    first, second = (EpisodicTimeline.load(tmp_path / name).inputs for name in "ab")
    assert first.equal(second) and 600 < first.shape[1] < 750
    assert (tmp_path / "b").stat().st_size < 3 * first.numel() + 40_000
    for frame, place in [
        (frames[777], ("long", 777 / 12)),
        (frames[50].flip(0), ("short", 50 / 12)),
    ]:
        best = memory.locate(frame).matches[0]
        assert (best.place.file, best.place.timestamp_seconds) == place
        assert best.uncertainty_seconds < 1e-6


def test_pictures_stay_bounded_and_the_file_gives_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(keyframes, "MOST_BYTES", 8000)
    memory, path = VideoMemory("thumbnail"), video(tmp_path / "a.mp4", range(20))
    memory.remember(path)
    assert 4000 < len(memory.timeline().extras["keyframes/jpeg"]) <= 8000
    cues = memory.encoder.encode_images([view(seed) for seed in range(20)])
    places = [memory.locate(cue).closest.place for cue in cues]
    shown = memory.encoder.encode_images([memory.picture(place) for place in places])
    assert torch.linalg.vecdot(shown, cues).min() > 0.9
    path.unlink()
    assert memory.picture(places[0]) and memory.picture(places[1]) is None


def test_the_committed_version_2_file_answers():
    memory = VideoMemory.load(make.FOLDER / "videos-v2.safetensors")
    look = {
        name: normalize(torch.tensor(colour) - 127.5, dim=0)
        for name, colour in make.COLOURS.items()
    }
    assert files(memory) == [
        "/videos/film.mp4",
        *(f"/photos/{y}/IMG_0001.png" for y in (2019, 2021)),
    ]
    (match,) = memory.locate(look["green"], top=1).matches
    assert (match.place.name, match.place.when) == ("2019/IMG_0001.png", "2019-05-03 14:30:00")
    assert memory.picture(match.place).getpixel((0, 0)) == pytest.approx((30, 200, 30), abs=3)
    assert memory.recall(at="May 2019", cue=look["green"]).next[0].place.date.year == 2021
    assert memory.locate(look["blue"]).matches[1].followed_by.timestamp_seconds == 390


def test_real_news_gives_the_next_keyframe(real_data):
    random.seed(0)
    paths = sorted((real_data / "clip" / "news").glob("*.npy"))[-28:]
    days = [normalize(torch.from_numpy(np.load(path)).float(), dim=1) for path in paths]
    memory, right = VideoMemory(fps=1), 0
    for day, vectors in enumerate(days):
        memory.remember(vectors, name=str(day), taken=date(2023, 2, 1 + day))
    for _ in range(60):
        day = random.randrange(28)
        end = random.randrange(4, len(days[day]) - 1)
        cue = noisy(days[day][end - 4 : end], 0.5)
        steps = memory.recall(at=date(2023, 2, 1 + day), cue=cue).next
        right += [(s.place.file, s.place.timestamp_seconds) for s in steps[:1]] == [(str(day), end)]
    assert right >= 57
