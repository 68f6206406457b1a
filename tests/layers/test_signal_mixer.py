"""`SignalMixer` sees a signal: not its sampling, and unless asked to, not its pace."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.nn.functional import silu
from torch.testing import assert_close

from laplace_nn import SignalMixer
from laplace_nn.ops.cpu import machine
from tests.layers.cases import Operations
from tests.truth import relative_error


def signal(times):
    """Smooth, with four features, and 0 at the start."""
    return torch.sin(times[..., None] * torch.tensor([0.2, 0.45, 0.7, 0.11]))


def at_end(layer, times, pace=1):
    gaps = times.diff(prepend=times.new_zeros(1)) / pace
    return layer(signal(times)[None], gaps[None])[0, -1].detach()


@torch.no_grad()
def solved(layer, end):
    """The layer as its docstring has it, with `dF/dt = s (v - F)` left to scipy."""
    rates, sizes = 2.0 ** -np.arange(-3, 7), [8, 16, 16]

    def slope(time, state):
        values = layer.in_proj(signal(torch.tensor(time).double()))[:8].numpy()
        return (rates * (values[:, None] - state.reshape(8, -1))).ravel()

    final = solve_ivp(slope, (0, end), np.zeros(80), rtol=1e-9, atol=1e-11).y[:, -1]
    timeline = torch.from_numpy(final).view(8, -1).diff()
    responses = torch.einsum("njk,nko->jo", timeline.unfold(1, 4, 1), layer.filters)
    _, direct, gate = layer.in_proj(signal(torch.tensor(end).double())).split(sizes)
    return layer.out_proj((responses.amax(0) + direct) * silu(gate))


@pytest.mark.parametrize("uneven", [False, True])
def test_it_converges_to_the_differential_equation_at_second_order(uneven):
    layer = SignalMixer(4, reach=64).double()
    truth, errors = solved(layer, 20.0), []
    for count in (20, 80, 320):
        gaps = 1 + uneven * (torch.rand(count, dtype=torch.float64) - 0.5)
        errors.append(relative_error(at_end(layer, 20 * gaps.cumsum(0) / gaps.sum()), truth))
    assert errors[0] > 8 * errors[1] > 64 * errors[2] and errors[2] < 2e-4


@given(st.integers(2, 9), st.booleans(), st.sampled_from([1e-3, 1, 3600]))
def test_samples_on_the_lines_change_nothing_in_any_unit_of_time(more, durations, unit):
    torch.manual_seed(more)
    layer, x = SignalMixer(4, dt=unit, durations=durations), torch.randn(2, 30, 4)
    gaps, shares = unit * torch.rand(2, 30).mul(8).sub(4).exp(), torch.arange(1, more + 1) / more
    before = torch.cat([0 * x[:, :1], x[:, :-1]], 1)
    dense = before[:, :, None].lerp(x[:, :, None], shares[:, None]).flatten(1, 2)
    y = layer(dense, gaps.repeat_interleave(more, 1) / more)
    assert_close(y[:, more - 1 :: more], layer(x, gaps), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(("pace", "limit"), [(0.25, 0.02), (4, 0.02), (1.5, 0.15)])
def test_the_pace_counts_only_with_durations(pace, limit):
    times = torch.arange(1, 200) / 5
    for durations in (False, True):
        layer = SignalMixer(4, shortest=1 / 256, durations=durations)
        layer.in_proj.weight.data[8:] = 0  # only the patterns are left
        error = relative_error(at_end(layer, times, pace), at_end(layer, times).double())
        assert error > limit if durations else error < limit


def test_with_durations_it_learns_a_task_whose_answer_is_the_pace():
    layer, x = (
        SignalMixer(4, reach=256, durations=True),
        signal(torch.arange(1, 20.0)).expand(3, -1, -1),
    )
    octaves = torch.tensor([-1.0, 0, 1])
    optimiser = torch.optim.Adam(layer.parameters(), 0.01)
    for _ in range(60):
        loss = (layer(x, 2 ** octaves[:, None].expand(3, 19))[:, -1, 0] - octaves).square().mean()
        optimiser.zero_grad(), loss.backward(), optimiser.step()
    assert loss < 0.02


def test_widening_keeps_the_outputs_and_reaches_a_far_slower_signal():
    layer, times = SignalMixer(4, reach=512), torch.arange(1, 100) / 5
    wide, usual = copy.deepcopy(layer).widen(2**18), at_end(layer, times).double()
    assert (wide.reach, wide.shortest) == (2**18, 1 / 8)
    assert relative_error(at_end(wide, times), usual) < 0.02
    assert relative_error(at_end(wide, times, 1 / 512), usual) < 0.05
    assert relative_error(at_end(layer, times, 1 / 512), usual) > 0.15
    SignalMixer(4, 2**18).load_state_dict(wide.state_dict())
    with pytest.raises(RuntimeError, match="reach=262144"):
        layer.load_state_dict(wide.state_dict())
    layer.stateful = True
    layer(torch.randn(1, 3, 4))
    with pytest.raises(ValueError, match="reset"):
        layer.widen(shortest=0.01)


def test_an_outage_beyond_its_reach_leaves_only_the_next_sample():
    layer, x, gaps = SignalMixer(4), torch.randn(2, 20, 4), torch.ones(2, 20)
    x[1, 10:], gaps[:, 10] = x[0, 10:], 1e12
    y = layer(x, gaps)
    assert_close(y[0, 10:], y[1, 10:])


@pytest.mark.parametrize("kind", ["steady", "gaps", "padding"])
def test_steps_in_place_equal_the_whole(kind):
    layer, x = SignalMixer(4, dt=0.5), torch.randn(2, 30, 4)
    gaps = torch.rand(2, 30) * (torch.rand(2, 30) > 0.3 * (kind == "padding"))
    gaps, state = None if kind == "steady" else gaps, layer.initial_state(2)
    homes = [part.data_ptr() for part in state]
    y = [layer.step(x[:, t], state, None if gaps is None else gaps[:, t]) for t in range(30)]
    assert_close(torch.stack(y, 1), layer(x, gaps))
    assert homes == [part.data_ptr() for part in state]
    with pytest.raises(ValueError, match="not negative"):
        layer.step(x[:, 0], state, -torch.ones(2))


@pytest.mark.parametrize("reach", [None, 2**17])
def test_the_compiled_path_and_its_pieces_equal_torchs_operators(reach, monkeypatch):
    monkeypatch.setattr("laplace_nn.layers.signal_mixer._CACHED", 2**12)
    layer, x = SignalMixer(8, reach), torch.randn(2, 763, 8, requires_grad=True)
    gaps, reset = torch.rand(2, 763) * (torch.rand(2, 763) > 0.1), torch.rand(2, 763) < 0.01
    pull, results = torch.randn_like(x), []
    for enabled in (True, False):
        monkeypatch.setattr(machine, "enabled", enabled)
        y, (leads, _) = layer.scan(x, None, gaps, reset)
        results.append(
            [y.detach(), leads.detach(), *torch.autograd.grad(y, [x, *layer.parameters()], pull)]
        )
    assert all(relative_error(*pair) < 2e-3 for pair in zip(*results, strict=True))
    assert_close(results[0][0], results[1][0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_steady_dt_needs_no_float64_and_nothing_from_the_host(dt):
    layer, x = SignalMixer(8).to("meta"), torch.empty(2, 300, 8, device="meta")
    with Operations() as seen:
        layer(x, dt).sum().backward()
    assert all(value.is_meta and value.dtype != torch.float64 for value in seen.results)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reach": 1e7}, "typical gap"),
        ({"reach": 0}, "reach must be positive"),
        ({"reach": 1, "shortest": 2}, "must not exceed"),
        ({"dt": float("nan")}, "dt must be finite"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SignalMixer(4, **settings)


@pytest.mark.parametrize("timed", [False, True])
def test_a_mask_marks_padding_as_in_the_mixer(timed):
    layer, x, real = SignalMixer(4), torch.randn(2, 6, 4), torch.rand(2, 6) < 0.6
    gaps = 0.1 + torch.rand(2, 6) if timed else torch.ones(2, 6)
    wanted, state = layer(x, dt=gaps * real), layer.initial_state(2)
    x[~real], gaps[~real] = torch.nan, torch.nan
    assert_close(layer(x, gaps if timed else None, mask=real), wanted)
    steps = [
        layer.step(x[:, t], state, gaps[:, t] if timed else None, mask=real[:, t]) for t in range(6)
    ]
    assert_close(torch.stack(steps, 1), wanted, atol=1e-4, rtol=0)
