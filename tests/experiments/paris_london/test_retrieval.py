import json
import re
import shutil
from functools import partial

import pytest
from omegaconf import OmegaConf
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from laplace_nn import EpisodicTimeline
from laplace_nn.experiments.paris_london import footage, scenes
from laplace_nn.experiments.paris_london.trip import Clip
from laplace_nn.video import read_frames


def both(results):
    """The probabilities by Eq. 13, and by replay."""
    return [results["answers"][method]["probabilities"] for method in ("recall", "replay")]


def assert_each_pointer_finds_its_city(results):
    for probabilities in both(results):
        for city in ("paris", "london"):
            assert probabilities[city][city] >= 0.95
            assert probabilities[city]["rome"] <= 0.05
        assert sum(probabilities["associative"].values()) == pytest.approx(1)


def test_the_default_run_answers_and_leaves_a_full_record(run, tmp_path, capsys):
    results, out = run(figures=True), tmp_path / "out"
    assert_each_pointer_finds_its_city(results)
    assert json.loads((out / "results.json").read_text()) == results
    assert results["encoder"] == "thumbnail"
    assert results["probabilities"] == results["answers"]["replay"]["probabilities"]
    printed = capsys.readouterr().out
    assert "encoder: thumbnail" in printed
    assert re.findall(r"(Eq\. 13|replay).* (\d+) s ago .* (\w+) *\n", printed) == [
        (method, *answer)
        for method in ("Eq. 13", "replay")
        for answer in (("69", "Paris"), ("34", "London"))
    ]
    assert sum(1 for _ in read_frames(out / "trip.mp4")) == results["frames"] == 990
    assert OmegaConf.load(out / "config.yaml").output_dir == str(out)
    assert Image.open(out / "paris_london.png").width > 1000

    log = EventAccumulator(str(out / "tensorboard" / "version_0")).Reload()
    logged = log.Scalars("probabilities/associative/london")[0].value
    assert logged == pytest.approx(results["probabilities"]["associative"]["london"])
    assert log.Tags()["images"] == ["paris_london"]


def test_real_footage_with_thumbnails(run, real_data):
    assert_each_pointer_finds_its_city(run("data=footage", f"data.root={real_data / 'trip'}"))


def test_the_papers_answer_is_read_from_the_synapses_alone(run, stills, monkeypatch):
    replay = EpisodicTimeline.replay
    monkeypatch.setattr(EpisodicTimeline, "replay", lambda *given: 0 * replay(*given))
    results = run("data=footage", f"data.root={stills}", "answer=recall", figures=True)
    synapses, replayed = both(results)
    assert min(synapses["paris"]["paris"], synapses["london"]["london"]) >= 0.95
    assert replayed["paris"]["paris"] == pytest.approx(1 / 3)
    assert results["answer"] == "recall"
    assert results["answers"]["recall"].items() <= results.items()


def test_real_footage_with_pretrained_features(run, real_data, resnet, monkeypatch):
    """Two frames of each second are embedded, and held for the others."""
    monkeypatch.setattr(Clip, "read", partial(Clip.read, fps=2))
    monkeypatch.setattr(footage, "_PAN_FRAMES", 10)
    model = f"encoder.model={resnet.settings['model']}"
    results = run("data=footage", f"data.root={real_data / 'trip'}", "encoder=dinov2", model)
    assert (results["encoder"], results["features"]) == ("dinov2", 512)
    assert_each_pointer_finds_its_city(results)


def test_with_one_picture_for_both_cities_the_pointers_agree(run, stills):
    shutil.copy(stills / "london.png", stills / "paris.png")
    for probabilities in both(run("data=footage", f"data.root={stills}")):
        assert probabilities["paris"] == pytest.approx(probabilities["london"], abs=0.05)
        assert probabilities["paris"]["paris"] == pytest.approx(0.5, abs=0.05)


def test_two_trips_to_london_are_both_recalled_as_london(run, monkeypatch):
    """The same control with true labels, which could tell the pointers apart if anything leaked."""
    skyline = scenes.skyline
    film_seed = 0
    monkeypatch.setattr(
        scenes, "skyline", lambda city, seed: skyline("london" if seed == film_seed else city, seed)
    )
    for probabilities in both(run(f"seed={film_seed}")):
        assert probabilities["paris"]["london"] >= 0.95
        assert probabilities["london"]["london"] >= 0.95


def test_the_answer_follows_the_pointer(run, stills):
    results = run("data=footage", f"data.root={stills}", "pointers.paris=34", "pointers.london=69")
    for probabilities in both(results):
        assert probabilities["paris"]["london"] >= 0.95
        assert probabilities["london"]["paris"] >= 0.95


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("pointers.paris=5000", "80"),
        ("pointers.paris=soon", "pointers.paris must be a positive number"),
        ("labels.kind=text", "cannot encode text"),
        ("labels.kind=words", "labels.kind must be"),
        ("answer=guess", "answer must be"),
        ("centre=maybe", "centre must be"),
        ("episodic.tau_min=-1", "episodic: .*tau_min"),
        ("trainer.devices=2", "one process"),
        ("seed=-1", "seed must be"),
    ],
)
def test_bad_settings_are_named(run, stills, tmp_path, override, message):
    with pytest.raises(ValueError, match=message):
        run("data=footage", f"data.root={stills}", override)
    assert not (tmp_path / "out" / "results.json").exists()
