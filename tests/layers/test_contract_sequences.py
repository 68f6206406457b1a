"""Layers with an output at every step: packed sequences, padding, and how far a NaN spreads."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.layers.cases import FEATURES, Operations


def stacked(case, x, **arguments):
    """Two layers, the second reading the first."""
    for _ in range(2):
        y = case.build()(x, **arguments)
        x = y.flatten(2)[..., :FEATURES].float().tanh()
    return y


@settings(max_examples=3)
@given(starts=st.sets(st.integers(1, 139), min_size=1, max_size=4), irregular=st.booleans())
def test_packed_sequences_are_as_if_each_ran_alone(step_case, starts, irregular):
    x, reset = step_case.input(steps=140), torch.zeros(2, 140, dtype=torch.bool)
    gaps = 0.5 + torch.rand(2, 140) if irregular else None
    reset[0, list(starts)] = True

    def alone(row, steps):
        dt = gaps[row : row + 1, steps] if irregular else None
        return stacked(step_case, x[row : row + 1, steps], dt=dt)

    borders = [0, *sorted(starts), 140]
    packed = torch.cat([alone(0, steps) for steps in map(slice, borders, borders[1:])], 1)
    expected = torch.cat([packed, alone(1, slice(None))])
    step_case.assert_close(stacked(step_case, x, dt=gaps, reset=reset), expected, 1e-4)


def test_resets_and_padding_carry_over_any_split(step_case):
    layer, x = step_case.build(stateful=True), step_case.input(steps=50)
    reset, real = torch.rand(2, 50) < 0.08, torch.rand(2, 50) < 0.7
    reset[0, 20] = reset[1, 21] = True  # at the start of a call, and in a call of one step
    real[1, 20] = real[0, 22] = False
    outputs, explicit, state = [], [], None
    for part in zip(*(v.split([20, 1, 1, 28], 1) for v in (x, real, reset)), strict=True):
        outputs.append(layer(part[0], dt=part[1], reset=part[2]))
        y, state = layer.scan(part[0], state, dt=part[1], reset=part[2])
        explicit.append(y)
    whole = step_case.build()(x, dt=real, reset=reset)
    step_case.assert_close(torch.cat(outputs, 1), whole)
    step_case.assert_close(torch.cat(explicit, 1), whole)
    if callable(getattr(layer, "last", None)):
        step_case.assert_close(layer.last(x, dt=real, reset=reset), whole[:, -1], 1e-4)


def test_nothing_crosses_a_reset_not_even_a_gradient(step_case):
    layer, x = step_case.build(), step_case.input().requires_grad_()
    reset = (torch.arange(40) == 17).expand(2, 40)
    y = layer(x, reset=reset)[:, 17:]
    (gradient,) = torch.autograd.grad(y.square().sum(), x)
    assert not gradient[:, :17].any()
    assert gradient[:, 17:].any()
    loud = torch.cat([100 * x[:, :17], x[:, 17:]], 1)
    step_case.assert_close(layer(loud, reset=reset)[:, 17:], y)


def test_padding_holds_the_last_output(step_case):
    layer, x = step_case.build(), step_case.input(steps=90)
    real = torch.arange(90) < torch.tensor([[20], [70]])
    real[1, 30:35] = False
    y = layer(x.masked_fill(~real[..., None], torch.nan), dt=real)
    latest = (real * torch.arange(90)).cummax(1).values
    step_case.assert_close(y, y[torch.arange(2)[:, None], latest])
    step_case.assert_close(y[:1, -1], layer(x[:1, :20])[:, -1])


def test_a_nan_stays_in_its_row_and_spreads_at_most_63_steps_back(step_case):
    layer, x = step_case.build(), step_case.input(steps=260)
    clean = layer(x)
    x[0, 255] = torch.nan
    try:
        y = layer(x)
    except ValueError as error:
        assert "NaN" in str(error)
    else:
        assert y[0, 255:].isnan().any()
        step_case.assert_close(y[0, : 255 - 63], clean[0, : 255 - 63])
        step_case.assert_close(y[1], clean[1])


@pytest.mark.parametrize(
    ("reset", "message"),
    [(torch.zeros(2, 40), "boolean"), (torch.ones(2, 39) > 0, r"reset must have shape \[B,T\]")],
)
def test_a_bad_reset_is_named(step_case, reset, message):
    with pytest.raises((TypeError, ValueError), match=message):
        step_case.build()(step_case.input(), reset=reset)


@pytest.mark.parametrize("stateful", [False, True])
def test_a_mask_is_steps_of_the_layers_own_dt(main_case, stateful):
    x, real = main_case.input(steps=70).requires_grad_(), torch.rand(2, 70) < 0.7
    real[0, :3] = real[1, -9:] = False
    results = []
    for dt in (real, 0.5 * real):
        y = main_case.build(dt=0.5, stateful=stateful)(x, dt=dt)
        results.append((y, *torch.autograd.grad(y.square().sum(), x)))
    for masked, timed in zip(*results, strict=True):
        main_case.assert_close(masked, timed, 1e-4)


def test_a_mask_needs_no_more_float64_than_steady_steps_off_the_cpu(main_case):
    x = main_case.input().to("meta")
    real = torch.ones(x.shape[:2], dtype=torch.bool, device="meta")
    masked, steady = (main_case.build(stateful=True).to("meta") for _ in range(2))
    masked(x, dt=real), steady(x)
    assert [part.shape for part in masked.buffers()] == [part.shape for part in steady.buffers()]
    used = []
    for dt in (real, None):
        layer = main_case.build().to("meta")
        with Operations() as seen:
            assert layer(x, dt=dt).shape[0] == len(x)
        used.append(any(value.dtype == torch.float64 for value in seen.results))
    assert used[0] <= used[1]
