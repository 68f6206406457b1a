"""The timeline on which a cue's items are looked for, and what that makes of another pace."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma

from laplace_nn.ops.alignment import ORDER, SHARPNESS, Timeline
from laplace_nn.ops.moments import of_steps
from laplace_nn.ops.replay import replay


def test_a_unit_holds_what_the_gamma_kernel_gives_a_scene():
    """The scene lasted from 12 to 7 ago, and the unit's mean age is its lag times the pace."""
    timeline = Timeline(torch.tensor([[5.0]]).double(), 1, 32, torch.zeros(1).double())
    drive = torch.tensor([[[1.0], [2.0], [1.0]]]).double()
    borders, now = torch.tensor([[-12.0, -7.0]]).double(), torch.zeros(1, 1).double()
    held = (SHARPNESS * timeline.read(drive, borders, now)).exp().flatten() - 1
    kernel = gamma(ORDER + 1, scale=5 * timeline.paces.numpy() / (ORDER + 1))
    assert held.tolist() == pytest.approx(list(kernel.cdf(12) - kernel.cdf(7)), abs=0.1)
    assert timeline.paces[held.argmax()] == 2


def walk(features, times):
    """A view that drifts from one place to the next, at `times` between them."""
    part = (times - times.floor())[:, None]
    return features[times.long()] * (1 - part) + features[times.long() + 1] * part


def steps(x, gaps):
    return of_steps(x[None], gaps.double().expand(len(x))[None])


def age_found(history, cue):
    one = torch.ones(1).double()
    answer = replay(history, 100 * one, one, cue, dt=1, span=32, within=1000)
    return float(answer.age) if answer.found else None


@given(st.lists(st.floats(0.4, 2.5), min_size=2, max_size=2), st.sampled_from([0.25, 0.5, 1]))
def test_any_pace_and_frame_rate_tell_apart_two_ways_to_one_door(paces, gap):
    torch.manual_seed(0)
    places = torch.randn(200, 64)
    places[139:142] = places[59:62]
    count = round(5 / gap)
    moves = torch.tensor(paces).repeat_interleave(count) * gap
    lags = torch.cat([moves.flip(0).cumsum(0).flip(0), torch.zeros(1)])
    for door in (60, 140):
        cue = walk(places, door - lags) + 0.7 * torch.randn(len(lags), 64)
        found = age_found(steps(places, torch.ones(1)), steps(cue, torch.tensor([gap])))
        assert found == pytest.approx(199 - door, abs=1)


def test_the_order_of_the_same_views_decides():
    places = torch.randn(200, 64)
    places[132:140], places[140] = places[52:60].flip(0), places[60]
    history = steps(places, torch.ones(1))
    for door in (60, 140):
        cue = places[door - 8 : door + 1] + torch.randn(9, 64)
        assert age_found(history, steps(cue, torch.ones(1))) == 199 - door
