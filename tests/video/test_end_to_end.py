import json
import shutil

import pytest

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.paris_london import rendered
from laplace_nn.experiments.runner import Run, train
from laplace_nn.video import frame_at, read_frames


def test_paris_london_with_clip_and_text_labels(tiny_clip, tmp_path, monkeypatch):
    """By default, and then as in the paper, on the same film."""
    monkeypatch.setattr(Run, "figure", lambda *_: None)
    clip, film = ["encoder=clip", f"encoder.weights={tiny_clip}"], tmp_path / "default/trip.mp4"
    ways = {"default": [], "paper": ["experiment=paris_london_clip", "data=rendered"]}
    for name, settings in ways.items():
        train(compose(*clip, *settings, f"output_dir={tmp_path / name}"))
        results = json.loads((tmp_path / name / "results.json").read_text())
        assert (results["encoder"], results["labels"]) == ("clip", "text")
        for city in ("paris", "london"):
            assert results["probabilities"][city][city] >= 0.95
            assert results["probabilities"][city]["rome"] <= 0.05
        monkeypatch.setattr(rendered, "write_video", lambda path, _: shutil.copy(film, path))


@pytest.mark.parametrize(("name", "ticks"), [("hotel.mp4", 164), ("paris.mp4", 90)])
def test_real_footage_has_its_known_length(real_data, name, ticks):
    """327 frames at 23.976 a second, and 225 at 30."""
    path = real_data / "trip" / name
    for count, frame in enumerate(read_frames(path), 1):
        if count == 77:
            assert frame_at(path, frame.time) == frame
    assert count == ticks
