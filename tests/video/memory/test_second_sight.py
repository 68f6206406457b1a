"""A place that is really seen again: the walks of Gardens Point, and footage that was edited.

The settings were chosen on cues that end on frames 30 to 99. These end on later ones.
"""

from statistics import fmean

import numpy as np
import pytest
import torch
from PIL import Image, ImageEnhance
from torch.nn.functional import normalize

from laplace_nn.video import ThumbnailEncoder, VideoMemory

FIRST, FRAMES = 100, 60  # the part of the route that is embedded
ENDS = range(24, FRAMES - 1, 2)


def pictures(folder, first=FIRST, count=FRAMES):
    return [Image.open(file).convert("RGB") for file in sorted(folder.iterdir())[first:][:count]]


@pytest.fixture(scope="module")
def walks(real_data, dinov2):
    names = ("day_right", "day_left", "night_right")
    return [dinov2.encode_images(pictures(real_data / "gardens-point" / name)) for name in names]


@pytest.fixture(scope="module")
def foreign(real_data, dinov2):
    return dinov2.encode_images(pictures(real_data / "trip/filler", 0))


def stored(frames):
    memory = VideoMemory(fps=1)
    memory.remember(frames, taken="2024-05-03 12:00")
    return memory


def clip(walk, end, pace, length=12):
    return walk[[end - int(lag * pace + 0.5) for lag in reversed(range(length))]]


def is_at(place, frame):
    return place is not None and abs(place.timestamp_seconds - frame) <= 2


def share_found(memory, walk, paces, length=12):
    return fmean(
        is_at(memory.recall(at="2024", cue=clip(walk, end, pace, length)).sight, end)
        for end in ENDS
        for pace in paces
    )


def share_of_nearest(first, second):
    centre = first.mean(0)
    nearest = (normalize(second - centre) @ normalize(first - centre).T).argmax(1)
    return fmean(abs(int(nearest[end]) - end) <= 2 for end in ENDS)


def test_another_walk_is_found_at_any_pace(walks):
    pairs = [(walks[a], walks[b]) for a, b in ((0, 1), (0, 2), (1, 2))]
    clips = fmean(share_found(stored(a), b, [1, 0.5, 2]) for a, b in pairs)
    stills = fmean(share_found(stored(a), b, [1], length=1) for a, b in pairs)
    nearest = fmean(share_of_nearest(a, b) for a, b in pairs)
    assert clips >= max(0.85, nearest)
    assert stills >= nearest - 0.1


def test_unrelated_footage_is_no_match_and_names_the_closest(walks, foreign):
    memory = stored(walks[0])
    cues = [foreign[end - length : end] for length in (1, 12) for end in range(12, 21)]
    answers = [memory.recall(at="2024", cue=cue) for cue in cues]
    refused = [answer for answer in answers if answer.sight is None]
    assert len(refused) >= 0.9 * len(answers)
    assert all(answer.closest and 0 < answer.score < answer.threshold for answer in refused)


def test_a_date_picks_the_walk_among_hours_of_other_footage(walks, foreign):
    memory = VideoMemory(fps=1)
    blends = normalize(torch.randn(1800, len(foreign)).mul(3).softmax(1) @ foreign)
    for day, walk in ((3, walks[0]), (8, walks[1])):
        memory.remember(blends.repeat_interleave(2, 0), taken=f"2024-05-0{day} 09:00")
        memory.remember(walk, name=f"walk {day}", taken=f"2024-05-0{day} 12:00")
    right = []
    for day in (3, 8):
        for end in ENDS[::2]:
            answer = memory.recall(at=f"2024-05-0{day}", cue=clip(walks[2], end, 1))
            after = answer.next[0].place if answer.next else None
            right.append(is_at(after, end + 1) and after.file == f"walk {day}")
    assert fmean(right) >= 0.85


def test_locate_finds_a_picture_from_another_walk(walks, foreign):
    memory = stored(walks[0])
    found = [(end, memory.locate(walks[1][end]).matches) for end in ENDS]
    assert fmean(bool(matches) and is_at(matches[0].place, end) for end, matches in found) >= 0.8
    assert fmean(bool(memory.locate(picture).matches) for picture in foreign) <= 0.1


def test_thumbnails_know_a_cropped_and_dimmed_copy(real_data):
    originals, encoder = pictures(real_data / "gardens-point/day_left"), ThumbnailEncoder()
    margins = np.array([0.04, 0.04, 0.96, 0.96]) * np.tile(originals[0].size, 2)
    edited = [ImageEnhance.Brightness(each.crop(tuple(margins))).enhance(0.7) for each in originals]
    memory, copy = stored(encoder.encode_images(originals)), encoder.encode_images(edited)
    assert share_found(memory, copy, [1, 0.5, 2]) == 1
    assert share_found(memory, copy, [1], length=1) >= 0.9
