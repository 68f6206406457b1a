"""`mask`, and `events=True`, in `LaplaceMixer` and `LaplaceRNN`."""

import pytest
import torch
from torch.testing import assert_close

from laplace_nn import LaplaceMixer, LaplaceRNN

NEAR = {"atol": 1e-4, "rtol": 0}


@pytest.fixture(params=["mixer", "rnn"])
def build(request):
    def build(**settings):
        if request.param == "mixer":
            return LaplaceMixer(8, 64, key_size=4, **settings)
        return LaplaceRNN(8, 8, 2, reach=64, key_size=4, **settings)

    return build


def tied(*shape):
    return torch.rand(shape).mul(6).sub(3).exp() * (torch.rand(shape) > 0.3)


@pytest.mark.parametrize("events", [False, True])
def test_nothing_is_read_where_the_mask_is_false(build, events):
    layer, x = build(events=events), torch.randn(2, 30, 8)
    gaps, real = tied(2, 30) + (not events), torch.rand(2, 30) > 0.4
    y = layer.scan(x.where(real[..., None], torch.nan), dt=gaps.where(real, -5), mask=real)[0]
    for row, own in enumerate(real):
        assert_close(y[row, own], layer.scan(x[row, own][None], dt=gaps[row, own])[0][0], **NEAR)
    assert_close(layer.scan(x, mask=real), layer.scan(x, dt=real))


def test_ties_and_first_events_count_as_the_limit_of_short_gaps(build):
    layer, x, gaps = build(events=True), torch.randn(1, 6, 8), torch.tensor([0, 1, 0, 0, 2, 1.0])
    y = layer.scan(x, dt=gaps)[0]
    assert_close(y, layer.scan(x, dt=gaps + 1e-11)[0], **NEAR)
    for step in (0, 2, 3):
        other = x.index_fill(1, torch.tensor(step), 1)
        assert (layer.scan(other, dt=gaps)[0] - y)[0, -1].abs().max() > 1e-3


def test_any_split_with_resets_and_padding_gives_the_whole(build):
    layer, x, gaps = build(events=True), torch.randn(2, 30, 8), tied(2, 30)
    reset, real, state, parts = torch.rand(2, 30) < 0.1, torch.rand(2, 30) < 0.7, None, []
    for own in zip(*(each.split([9, 1, 1, 19], 1) for each in (x, gaps, reset, real)), strict=True):
        y, state = layer.scan(own[0], state, *own[1:])
        parts.append(y)
    assert_close(torch.cat(parts, 1), layer.scan(x, None, gaps, reset, real)[0], **NEAR)


@pytest.mark.parametrize("dt", [None, 0.0, 3.0])
def test_steps_in_place(dt):
    mixer, x = LaplaceMixer(8, events=True), torch.randn(2, 9, 8)
    state, gaps = mixer.initial_state(2), None if dt is None else torch.full((2,), dt)
    y = torch.stack([mixer.step(x[:, t], state, gaps) for t in range(9)], 1)
    assert_close(y, mixer(x, dt), **NEAR)


def test_a_gap_is_read_over_eight_decades_and_to_a_tenth():
    gaps = torch.logspace(-4, 4, 9)
    gaps = torch.cat([gaps, torch.tensor([0, 1.1, 11])])[:, None]
    y = LaplaceMixer(32, events=True)(torch.zeros(len(gaps), 1, 32), gaps)[:, 0]
    assert torch.pdist(y).min() > 1


def test_apply_warns_if_it_undoes_the_start(recwarn):
    mixer = LaplaceMixer(8)
    mixer.apply(lambda module: None)
    assert not recwarn
    with pytest.warns(UserWarning, match="reset_parameters"):
        torch.nn.Sequential(mixer).apply(
            lambda m: isinstance(m, torch.nn.Linear) and m.reset_parameters()
        )
