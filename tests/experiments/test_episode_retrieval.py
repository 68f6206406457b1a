import json

import numpy as np
import pytest
import torch
from PIL import Image

from laplace_nn.experiments.episode_retrieval.footage import days_of
from laplace_nn.experiments.episode_retrieval.trials import COPIES, DAY, Examiner
from laplace_nn.experiments.paris_london import scenes
from laplace_nn.experiments.paris_london.rendered import write_video
from laplace_nn.ops.irregular import ages

SMALL = [
    "experiment=episode_retrieval",
    "questions=6",
    "sweeps.days=[3]",
    "sweeps.noise=[0.3]",
    "sweeps.age_error=[0]",
]


def test_only_replay_solves_every_kind_of_question(run, tmp_path):
    results = run(*SMALL, figures=True)
    accuracy = results["accuracy"]
    assert [row["replay"] for row in accuracy.values()] == [1, 1, 1]
    assert accuracy["ordinary"]["nearest"] == accuracy["recurring"]["nearest_by_age"] == 1
    assert accuracy["ambiguous"]["nearest_by_age"] < 0.7
    assert accuracy["recurring"]["nearest"] == pytest.approx(1 / 3)
    assert json.loads((tmp_path / "out/results.json").read_text()) == results
    assert Image.open(tmp_path / "out/episode_retrieval.png").width > 1000


def test_a_folder_of_embeddings_on_which_recall_works_too(run, tmp_path):
    for index, part in enumerate(np.eye(60, dtype=np.float16).reshape(4, 15, 60)):
        np.save(tmp_path / f"{index}.npy", 3 * part)
    results = run(*SMALL, f"data.root={tmp_path}", "noise=0", "sweeps.noise=[0]")
    assert (results["days"], results["frames"]) == (2, 60)  # short files are joined
    assert results["accuracy"]["ordinary"]["recall"] == 1


def test_whitening_helps_recall_where_a_few_features_dominate(run, tmp_path):
    frames = np.random.default_rng(0).normal(size=(40, 128))
    frames[:, :4] *= 8
    np.save(tmp_path / "a.npy", frames)
    options = *SMALL, f"data.root={tmp_path}", "data.same_scene=1", "questions=20"
    plain, white = (run(*options, f"whiten={on}")["accuracy"]["ordinary"] for on in (False, True))
    assert plain["recall"] < white["recall"] == 1


def test_a_folder_of_videos(run, tmp_path):
    pictures = [scenes.filler(seed, (48, 27)).resize(scenes.SIZE) for seed in range(24)]
    write_video(tmp_path / "a.mp4", [each for each in pictures for _ in range(2)], fps=1)
    results = run(*SMALL, f"data.root={tmp_path}")
    assert (results["days"], results["frames"]) == (1, 24)
    assert results["accuracy"]["ordinary"]["replay"] == 1


def test_the_questions_are_what_they_claim():
    days = list(days_of(torch.eye(150).split(50), 0.95, 20))
    examiner = Examiner(4, 100, 0)
    trial = examiner.ambiguous(days, 0)
    for cue, (end,) in zip(trial.cues, trial.sights, strict=True):
        assert torch.equal(trial.inputs[end - 3 : end + 1], cue)
        assert (trial.inputs @ trial.inputs[end - 1 : end + 2].T).sum(0).tolist() == [1, COPIES, 1]
    trial = examiner.recurring(days, 0)
    assert (trial.inputs[trial.sights] == trial.cues[:, -1:]).all()
    assert ((ages(trial.gaps)[trial.sights] / DAY).round() == torch.tensor([3, 2, 1])).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "holds neither"),
        (np.array([{}]), "no array of numbers"),
        (np.ones(5), r"must have shape \[frames,features\]"),
        (np.full((30, 4), np.nan), "holds NaN"),
        (np.ones((30, 4)), "fewer than 20 keyframes"),
    ],
)
def test_bad_footage_is_named(run, tmp_path, content, message):
    if content is not None:
        np.save(tmp_path / "a.npy", content)
    with pytest.raises(ValueError, match=message):
        run(*SMALL, f"data.root={tmp_path}")


@pytest.mark.parametrize(
    "override", ["noise=-1", "age_error=1", "sweeps.days=[0]", "sweeps.noise=1", "questions=many"]
)
def test_bad_settings_are_named(run, override):
    with pytest.raises(ValueError, match=override.partition("=")[0] + " must"):
        run(*SMALL, override)
