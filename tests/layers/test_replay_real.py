"""`replay` on real CLIP vectors of TV news, a broadcast a day, as the encoder gave them.

Its settings were chosen on the broadcasts `L01`. These are the others.
"""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.experiments.episode_retrieval.trials import DAY, Examiner
from laplace_nn.ops.irregular import ages
from laplace_nn.video import VideoMemory

NOISE = 0.3


@pytest.fixture(scope="module")
def days(real_data):
    files = sorted((real_data / "clip/news").glob("L02*.npy"))
    return [normalize(torch.from_numpy(np.load(file)).float(), dim=1) for file in files]


def written(trial):
    scales = Timescales(2, 8, 3), Timescales(DAY / 2, 40 * DAY, 8, g=1)
    memory = EpisodicTimeline(512, *scales, storage="history")
    memory.write(trial.inputs[None], trial.gaps)
    return memory


def share_right(trial, age_error):
    memory, age, right = written(trial), ages(trial.gaps), 0
    for cue, sights, signs in zip(trial.cues, trial.sights, trial.signs, strict=True):
        answers = memory.replay(age[sights] * (1 + age_error * signs), 1, cue[None])[0, :, 0]
        right += ((answers - trial.inputs[sights + 1]).norm(dim=1) < 0.1).sum()
    return right / trial.sights.numel()


def test_the_next_frame_over_28_days(days):
    assert share_right(Examiner(4, 60, 0).ordinary(days[:28], NOISE), 0.1) >= 0.95


@pytest.mark.parametrize("centred", [False, True])
def test_noise_as_long_as_the_frame(days, centred):
    trial = Examiner(4, 30, 0).ordinary(days[:28], 1.0)
    centre = trial.inputs.mean(0) * centred
    inputs = (trial.inputs - centre) * trial.inputs.any(1, keepdim=True)
    assert share_right(trial._replace(inputs=inputs, cues=trial.cues - centre), 0.1) >= 0.9


def test_the_right_day_of_seven(days):
    assert share_right(Examiner(4, 140, 0).recurring(days[:7], NOISE), 0.05) >= 0.95


def test_another_broadcast_is_mostly_no_match(days):
    """Not always: the studio and the titles do recur."""
    memory = written(Examiner(4, 1, 0).ordinary(days[:7], NOISE))
    cues = Examiner(4, 40, 0).ordinary(days[28:], NOISE).cues
    answers = [memory.replay_details(4 * DAY, 1, cue[None]) for cue in cues]
    assert sum(answer.found for answer in answers) <= 4
    assert sum(answer.score >= 0.7 for answer in answers) <= 2


def test_an_unseen_photo_is_no_match_in_a_roll_of_photos(real_data):
    photos = torch.from_numpy(np.load(real_data / "clip/coco-pairs.npy")[0, 250:]).float()
    memory = VideoMemory(fps=1)
    memory.remember(photos[:150], taken="2024")
    assert sum(bool(memory.recall(at="2024", cue=photo).sight) for photo in photos[150:200]) <= 5
    seen = normalize(photos[:20]) + NOISE * normalize(torch.randn(20, 512))
    assert all(memory.recall(at="2024", cue=photo).sight for photo in seen)
