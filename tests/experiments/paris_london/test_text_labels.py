"""Trips cut from real CLIP vectors of pictures, with their captions as the labels."""

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline
from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.paris_london.model import Traveller, TripData
from laplace_nn.experiments.paris_london.trip import FPS, Clip, Trip, edit, slideshow
from laplace_nn.experiments.stream import timescales


@pytest.fixture(scope="module")
def pairs(real_data):
    """The second half. The settings were chosen on the first."""
    return normalize(torch.from_numpy(np.load(real_data / "clip/coco-pairs.npy")[:, 250:]), dim=-1)


def ask(cfg, trip, texts, pointers):
    data = TripData(trip, texts, cfg.centre)
    scales = timescales(cfg, "working"), timescales(cfg, "episodic")
    memory = EpisodicTimeline(512, *scales, dt=1 / FPS, storage="history")
    memory.write(data.inputs[None])
    traveller = Traveller(memory, data, pointers, cfg.labels.scale)
    traveller.on_test_epoch_end()
    probes = traveller.answers[cfg.answer].probes
    return [float(probes[probe].probabilities[i]) for i, probe in enumerate(pointers)]


def share_of_good_trips(pairs, trips, *overrides):
    (pictures, captions), cfg, good = pairs, compose(*overrides), 0
    for seed in range(trips):
        chosen = torch.randperm(len(pictures), generator=torch.Generator().manual_seed(seed))
        paris, london, _, hotel = (Clip(pictures[i, None], None) for i in chosen[:4])
        filler = Clip(pictures[chosen[4:24]], None).take(slideshow(20, seed))
        trip = edit({"hotel": hotel, "paris": paris, "london": london, "filler": filler}, False)
        good += min(ask(cfg, trip, captions[chosen[:3]], cfg.pointers)) >= 0.95
    return good / trips


def test_both_cities_are_named_in_nine_trips_of_ten(pairs):
    assert share_of_good_trips(pairs, 30) >= 0.9


@pytest.mark.parametrize("answer", ["replay", "recall"])
def test_a_city_that_fills_the_footage_keeps_its_name(pairs, answer):
    (pictures, captions), cfg = pairs, compose(f"answer={answer}")
    for first in range(0, 20, 4):
        film = pictures[[first + 3, first, first + 3]].repeat_interleave(
            FPS * torch.tensor([6, 60, 6]), 0
        )
        trip = Trip(Clip(film, None), {})
        assert ask(cfg, trip, captions[first : first + 3], {"paris": 64})[0] > 0.9
