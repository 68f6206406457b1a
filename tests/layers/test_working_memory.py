"""`WorkingMemory`, `LaplaceEncoder` and `InverseLaplace` against closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from torch import nn

from laplace_nn import InverseLaplace, LaplaceEncoder, Timescales, WorkingMemory
from tests.truth import convolve, equation_4, log_spaced, relative_error

SCALES = Timescales(5, 60, 5, 6)
METHODS = [
    SCALES,
    Timescales(8, 60, 5, 6, "cme", g=1),
    Timescales(5, 60, 5, 6, "stehfest"),
    Timescales(5, 60, 8, 3, "finite_difference"),
]
each_method = pytest.mark.parametrize("scales", METHODS, ids=lambda scales: scales.method)


@given(st.lists(st.sampled_from([0, 1e-3, 0.3, 1, 7.5, 1e7]), min_size=1, max_size=70))
def test_irregular_sampling_is_the_defining_sum(gaps):
    gaps = torch.tensor([gaps, gaps[::-1]], dtype=torch.float64)
    x = torch.randn(*gaps.shape, 2) / gaps.float().clamp(min=1)[..., None]
    truth = convolve(x, gaps, lambda ages: equation_4(ages, SCALES))
    torch.testing.assert_close(
        WorkingMemory(SCALES)(x, dt=gaps), truth.float(), atol=1e-6, rtol=1e-5
    )


@each_method
def test_encoder_then_inverse_is_the_fused_layer(scales):
    x = torch.randn(2, 300, 3)
    pair = nn.Sequential(LaplaceEncoder(scales, dt=0.5), InverseLaplace(scales))
    truth = convolve(x, torch.full((2, 300), 0.5), scales.kernel)
    for y in (pair(x), WorkingMemory(scales, dt=0.5)(x)):
        assert y.dtype == torch.float32
        assert y.is_contiguous()
        assert relative_error(y, truth) < 1e-6


@each_method
def test_transform_is_the_laplace_transform(scales):
    x, encoder = torch.randn(2, 50, 3), LaplaceEncoder(scales, dt=0.5)
    truth = convolve(
        x, torch.full((2, 50), 0.5), lambda ages: (-ages[..., None] * scales.rates).exp()
    )
    assert relative_error(encoder.transform(encoder(x)), truth) < 1e-6


@each_method
def test_translation_is_waiting(scales):
    x, encoder = torch.randn(2, 20, 3), LaplaceEncoder(scales)
    states = encoder(torch.cat([x, torch.zeros(2, 40, 3)], 1))
    moved = encoder.translate(states[:, 19:20], torch.arange(41))
    torch.testing.assert_close(moved, states[:, 19:], atol=1e-6, rtol=1e-5)
    decayed = encoder.transform(states[:, 19]) * (-2.5 * scales.rates).exp()  # Eq. 8
    torch.testing.assert_close(
        encoder.transform(encoder.translate(states[:, 19], 2.5)), decayed, atol=1e-6, rtol=1e-5
    )


def test_rescaling_time_only_shifts_the_units():
    scales, x = Timescales(8, 128, 5), torch.randn(1, 200, 2)
    slow, fast = WorkingMemory(scales, dt=2.0)(x), WorkingMemory(scales, dt=1.0)(x)
    torch.testing.assert_close(slow[..., 1:], fast[..., :-1])


def step_response(scales, time):
    """Of a constant input of 1; the half step is the midpoint rule."""
    rates = scales.order / log_spaced(scales).numpy()
    return torch.from_numpy(special.gammainc(scales.order + 1, rates * (time - 0.5)))


@pytest.mark.parametrize("chunk", [500, 50_000])
def test_a_million_steps_in_float32(chunk):
    scales = Timescales(100, 1e6, 9)
    layer = WorkingMemory(scales, stateful=True)
    for _ in range(10**6 // chunk):
        y = layer(torch.ones(1, chunk, 1))
    assert (y[0, -1, 0] - step_response(scales, 1e6)).abs().max() < 1e-5


@pytest.mark.parametrize(("tau_max", "steps"), [(1e6, 10**5), (5000, 15_000)])
def test_many_single_steps_in_float32(tau_max, steps):
    scales = Timescales(100, tau_max, 9)
    layer, x = LaplaceEncoder(scales, stateful=True), torch.tensor([[[1.0, 0.0]]])
    with torch.inference_mode():
        layer(torch.ones(1, 1, 2))
        for _ in range(steps - 1):
            state = layer(x)[0, 0]
    assert state.dtype == torch.float32
    constant, pulse = InverseLaplace(scales)(state)
    assert (constant - step_response(scales, steps)).abs().max() < 2e-4
    peak = equation_4(scales.taus, scales).diagonal()
    assert ((pulse - equation_4(torch.tensor(steps - 1), scales)).abs() / peak).max() < 2e-4
    assert (layer.transform(state)[1] - (-scales.rates * (steps - 1)).exp()).abs().max() < 2e-4


def test_timescales_can_be_learned():
    x = torch.randn(4, 150, 2)
    target = WorkingMemory(Timescales(7, 30, 2, 2))(x)
    layer = WorkingMemory(Timescales(5, 40, 2, 2), learnable=True)
    optimiser = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = 1e3 * nn.functional.mse_loss(layer(x), target)
        value.backward()
        return value

    optimiser.step(loss)
    torch.testing.assert_close(layer.taus, torch.tensor([7.0, 30.0]), rtol=1e-3, atol=0)


def test_a_wrong_state_is_refused():
    layer = WorkingMemory(SCALES)
    with pytest.raises(ValueError, match=r"state must have shape \[B,N,G,S\] with B=2, N=3, G=5"):
        layer.scan(torch.ones(2, 4, 3), torch.zeros(1, 3, 5, 7))
    with pytest.raises(ValueError, match=r"ends in the axes \[5, 7\]"):
        InverseLaplace(SCALES)(torch.zeros(2, 4, 3, 5))
    with pytest.raises(ValueError, match="delta must be finite and not negative"):
        layer.translate(torch.zeros(1, 3, 5, 7), -1)


def test_learned_taus_behave_as_given_ones():
    layer, x = WorkingMemory(Timescales(5, 40, 4, g=1), learnable=True), torch.randn(1, 90, 2)
    nn.init.constant_(layer.units.stretch, math.log(2))
    torch.testing.assert_close(layer(x), WorkingMemory(Timescales(10, 80, 4, g=1))(x))


@pytest.mark.parametrize(("dt", "message"), [(30, "under-sample"), (1e-4, "too fine")])
def test_one_dt_that_does_not_suit_the_layer_warns(dt, message):
    with pytest.warns(UserWarning, match=message):
        WorkingMemory(SCALES)(torch.ones(1, 5, 1), dt=dt)


def test_settings_are_fixed():
    with pytest.raises(AttributeError, match="dt is fixed"):
        WorkingMemory(SCALES).dt = 0.5


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_single_stateful_steps_refuse_bad_values_and_take_large_ones(bad):
    memory, x = WorkingMemory(SCALES, stateful=True), torch.randn(2, 12, 3)
    x[1, 8] = 1e20
    outputs = []
    for step in x.split(1, 1):
        outputs.append(memory(step))
        with pytest.raises(ValueError, match="the state is unchanged"):
            memory(step.index_fill(2, torch.tensor(1), bad))
    for got, expected in zip(torch.cat(outputs, 1), WorkingMemory(SCALES)(x), strict=True):
        assert relative_error(got, expected) < 1e-5
