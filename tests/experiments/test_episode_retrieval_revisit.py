import json
import math
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from PIL import Image

from laplace_nn.experiments.episode_retrieval.revisit import baselines, cues
from laplace_nn.experiments.episode_retrieval.revisit.scoring import METHODS, Pair, Route
from laplace_nn.experiments.paris_london import scenes
from laplace_nn.experiments.paris_london.rendered import write_video
from laplace_nn.experiments.runner import Run, train

SMALL = [
    "experiment=episode_retrieval",
    "revisit.questions=2",
    "revisit.cue_frames=4",
    "revisit.lengths=[]",
    "revisit.paces=[]",
]


def walk(seed, frames=60, features=128):
    return np.random.default_rng(seed).normal(size=(frames, features)).astype(np.float32)


def save(folder, **arrays):
    folder.mkdir(exist_ok=True)
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return folder


def literal_seqslam(distance, paces):
    def contrast(row, frame):
        near = row[max(0, frame - 5) : frame + 6]
        return (row[frame] - fmean(near)) / stdev(near)

    rows = [[contrast(row, frame) for frame in range(len(row))] for row in distance]
    costs = []
    for end in range(len(rows[0])):
        for pace in paces:
            line = [end - math.floor(pace * lag + 0.5) for lag in reversed(range(len(rows)))]
            if line[0] >= 0:
                costs.append((sum(row[at] for row, at in zip(rows, line, strict=True)), end))
    return min(costs)[1]


@pytest.mark.parametrize("length", [1, 2, 5, 12])
def test_seqslam_is_the_cheapest_line_through_the_enhanced_distances(length):
    paces = baselines.search(0.5, 2)
    assert paces[[0, len(paces) // 2, -1]].tolist() == [0.5, 1, 2]
    for seed in range(4):
        distance = walk(seed, length, 30)
        found = baselines.seqslam(baselines.enhance(torch.tensor(distance)), paces)
        assert found == literal_seqslam(distance.tolist(), paces.tolist())


def test_distances_are_centred_on_the_stored_frames():
    stored = torch.tensor([[6.0, 5], [4, 5]])
    distance = baselines.distances(stored, torch.tensor([[7.0, 5], [5, 9]]))
    assert distance.tolist() == [[0, 2], [1, 1]]


def test_cues_go_as_they_claim():
    def frames(gait, length=5):
        return cues.make([3, 20], length, gait, 0)[-1]

    assert cues.make([7, 8], 5, cues.steady(2), 0) == [[0, 2, 4, 6, 8]]
    assert frames(cues.steady(0.5)) == [18, 18, 19, 19, 20]
    assert frames(cues.speeding) == [15, 15, 16, 18, 20]
    assert frames(cues.slowing) == [15, 17, 19, 19, 20]
    assert sorted(np.diff(frames(cues.stopping))) == [0, 0, 2, 2]
    ends = range(100, 300)
    assert set(np.diff(cues.make(ends, 12, cues.uneven, 0)).flat) == {0, 1, 2, 3}
    dropped = cues.make(ends, 12, cues.dropped, 0)
    assert np.diff(dropped).min() == 1
    assert np.diff(dropped).mean() == pytest.approx(2, abs=0.1)
    assert dropped == cues.make(ends, 12, cues.dropped, 0) != cues.make(ends, 12, cues.dropped, 1)


def test_an_unseen_part_keeps_away_from_the_cue():
    for cue in cues.make(range(200), 12, cues.steady(1), 0):
        part = cues.elsewhere(cue, 200, 10)
        assert len(part) > 80
        assert min(abs(frame - end) for frame in part for end in (cue[0], cue[-1])) > 10


@pytest.mark.parametrize("fps", [1, 12])
def test_no_part_of_the_route_is_out_of_the_pointers_reach(fps):
    stored = torch.tensor(walk(0))
    route = Route(stored, fps)
    ends = [3, 30, 58]
    assert [route.find(stored[end - 3 : end + 1]).sight for end in ends] == ends


@pytest.mark.parametrize(("shift", "share"), [(2, 1), (-2, 1), (3, 0)])
def test_right_is_within_the_tolerance(shift, share):
    stored = torch.tensor(walk(0))
    asked = cues.make([20, 40], 6, cues.steady(1), 0)
    shares = Pair(stored, stored.roll(shift, 0), 1, 2).accuracy(asked, [baselines.search(0.5, 2)])
    assert shares == dict.fromkeys(METHODS, share)


def test_seqslam_gets_the_search_that_suits_the_pace():
    stored = torch.tensor(walk(0))
    pair = Pair(stored, stored + 4 * torch.tensor(walk(1)), 1, 0)
    asked = cues.make(range(45, 55), 12, cues.steady(4), 0)
    narrow, wide = baselines.search(0.5, 2), baselines.search(0.25, 4)
    assert pair.accuracy(asked, [narrow])["seqslam"] < 0.7
    assert pair.accuracy(asked, [narrow, wide])["seqslam"] == 1


def test_every_pair_is_scored_and_no_match_is_wrong(run, tmp_path):
    folder = save(tmp_path / "walks", a=walk(0), b=walk(0) + 0.3 * walk(1), c=walk(2))
    other = save(tmp_path / "other", d=walk(3))
    options = f"revisit.recordings={folder}", f"revisit.unrelated={other}", "revisit.ends=[20,50]"
    results = run(*SMALL, *options, figures=True)
    assert [x["stored"][0] + x["cue"][0] for x in results["pairs"]] == ["ab", "ac", "bc"]
    assert [x["clip"]["2"]["recall"] for x in results["pairs"]] == [1, 0, 0]
    assert results["accuracy"]["clip"]["recall"] == pytest.approx(1 / 3)
    assert results["answered"]["clip"] == {
        "seen": {"share": pytest.approx(1 / 3), "questions": 6},
        "unseen": {"share": 0, "questions": 6},
        "unrelated": {"share": 0, "questions": 4},
    }
    assert json.loads((tmp_path / "out/results.json").read_text()) == results
    assert Image.open(tmp_path / "out/episode_retrieval.png").width > 1000


def test_a_folder_of_pictures_and_a_video(run, tmp_path):
    pictures = [scenes.filler(seed, (48, 27)).resize(scenes.SIZE) for seed in range(24)]
    write_video(tmp_path / "second.mp4", pictures, fps=1)
    (tmp_path / "first").mkdir()
    for index, picture in enumerate(pictures):
        picture.save(tmp_path / f"first/{index}.jpg")
    both = f"revisit.recordings=[{tmp_path}/first,{tmp_path}/second.mp4]"
    results = run(*SMALL, both, "revisit.tolerance=0", "revisit.ends=[15,22]")
    assert results["pairs"][0]["clip"]["1"] == dict.fromkeys(METHODS, 1)


def test_a_config_without_the_section_still_adds_noise(tmp_path, monkeypatch):
    monkeypatch.setattr(Run, "figure", lambda *_: None)
    stored = OmegaConf.load(Path(__file__).parent / "stored/configs-0.2/episode_retrieval.yaml")
    sweeps = {"days": [1], "noise": [0.3], "age_error": [0.1]}
    cfg = OmegaConf.merge(stored, {"output_dir": str(tmp_path), "questions": 1, "sweeps": sweeps})
    assert list(train(cfg)["accuracy"]) == ["ordinary", "ambiguous", "recurring"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("revisit.recordings=[a.npy,short.npy]", "a.npy has 60 frames, short.npy has 3"),
        ("revisit.recordings=[a.npy,gone]", "'gone', which does not exist"),
        ("revisit.recordings=[a.npy,empty]", "holds no pictures"),
        ("revisit.recordings=[a.npy,narrow.npy]", "one encoder"),
        ("revisit.recordings=[short.npy,short.npy]", "too short"),
        ("revisit.recordings=a.npy", "two or more"),
        ("revisit.unrelated=short.npy", "unrelated is too short"),
        ("revisit.ends=[30,60]", "the last one is 59"),
        ("revisit.ends=[9,3]", "ends must"),
        ("revisit.paces=[0]", "paces must"),
        ("revisit.lengths=3", "lengths must"),
        ("revisit.tolerance=-1", "tolerance must"),
        ("data.root=empty", "not both"),
    ],
)
def test_bad_input_is_named(run, tmp_path, monkeypatch, override, message):
    monkeypatch.chdir(save(tmp_path, a=walk(0), short=walk(0, 3), narrow=walk(0, 60, 8)))
    Path("empty").mkdir()
    with pytest.raises(ValueError, match=message):
        run(*SMALL, "revisit.recordings=[a.npy,a.npy]", override)
