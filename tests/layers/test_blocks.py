"""The blocks against their equations, and what they promise beyond the layers' contract."""

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from laplace_nn import EpisodicBlock, ScaleInvariantBlock, TimelineBlock, Timescales
from laplace_nn.ops import timeline_pointer
from laplace_nn.ops.discrete import BLOCK
from laplace_nn.ops.pointer import CHUNK
from tests.layers.cases_blocks import CASES
from tests.truth import convolve, equation_4

WORKING, EPISODIC = Timescales(2, 16, 4, 3, g=0.5), Timescales(4, 64, 5, 4, g=1)
every_block = pytest.mark.parametrize("block", CASES, ids=lambda case: case.name)


def timeline(scales, x, gaps):
    return convolve(x, gaps, lambda ages: equation_4(ages, scales))


def stream(steps, irregular=True):
    gaps = 2 * torch.rand(2, steps) if irregular else torch.ones(2, steps)
    return torch.randn(2, steps, 3).double(), gaps.double()


def test_timeline_block_is_its_equation():
    block, (x, gaps) = TimelineBlock(3, 5, WORKING).double(), stream(40)
    weight = block.mix.weight.view(5, 3, 4)
    expected = torch.einsum("onl,btnl->bto", weight, timeline(WORKING, x, gaps)) + block.mix.bias
    torch.testing.assert_close(block(x, gaps), expected)


def test_scale_invariant_block_is_its_equation():
    scales, (x, gaps) = Timescales(2, 128, 7, 3), stream(40)
    block = ScaleInvariantBlock(3, 5, scales, kernel_size=3, dilation=2).double()
    units, weight = timeline(scales, x, gaps), block.filters.weight
    places = [torch.einsum("oni,btni->bto", weight, units[..., j : j + 5 : 2]) for j in range(3)]
    torch.testing.assert_close(block(x, gaps), torch.stack(places).amax(0) + block.filters.bias)


@settings(max_examples=6)
@example(steps=3 * CHUNK + 1, irregular=True, transient=False)
@example(steps=3 * CHUNK + 1, irregular=False, transient=True)
@given(steps=st.integers(3, 3 * CHUNK), irregular=st.booleans(), transient=st.booleans())
def test_episodic_block_is_its_equation(steps, irregular, transient):
    block = EpisodicBlock(3, 5, WORKING, EPISODIC, heads=2, head_size=4, transient=transient)
    for weight in block.double().parameters():
        torch.nn.init.normal_(weight)
    x, gaps = stream(steps, irregular)
    q, k, v = (part(x).unflatten(2, (2, 4)) for part in (block.query, block.key, block.value))
    lags = block.lags.softmax(1)
    present = -lags @ WORKING.taus.double() ** WORKING.g if transient else block.present
    recent = timeline(WORKING, block.key(x), gaps).unflatten(2, (2, 4))
    contexts = torch.einsum("bthdl,hl->bthd", recent, lags) + present[:, None] * k
    distance = (EPISODIC.taus.double() / 16).log() - block.centre(x)[..., None]
    pointers = (-(distance**2) / (2 * block.log_width.exp()[:, None] ** 2)).softmax(-1)
    products = (contexts[..., None] * v[..., None, :]).flatten(2)
    written = timeline(EPISODIC, products, gaps).unflatten(2, (2, 4, 4))
    recalled = torch.einsum("bthl,bthk,bthkdl->bthd", pointers, q / 2, written)
    expected = block.output(recalled.flatten(2))
    y = block(x, gaps if irregular else None)
    slopes = [torch.autograd.grad(each.sum(), [*block.parameters()]) for each in (y, expected)]
    for pair in [(y, expected), *zip(*slopes, strict=True)]:
        CASES[0].assert_close(*pair, 1e-5)


@pytest.mark.parametrize("irregular", [False, True])
def test_the_episodic_block_carries_its_synapses_through_a_long_stream(irregular):
    block = EpisodicBlock(3, 5, WORKING, Timescales(50, 5000, 4, g=1), head_size=2).double()
    x, gaps = stream(2 * BLOCK + 70)
    dt = gaps if irregular else None
    torch.testing.assert_close(block(x, dt)[:, -1], block.last(x, dt))


@pytest.mark.parametrize("timing", ["steady", "padded", "irregular"])
@pytest.mark.parametrize("explicit", [False, True], ids=["reduced", "exact"])
def test_the_episodic_blocks_pieces_agree_with_float64(monkeypatch, timing, explicit):
    monkeypatch.setattr(timeline_pointer, "_PIECE", 8 * CHUNK)
    block = EpisodicBlock(3, 5, WORKING, Timescales(2, 300, 7, g=1), heads=2, head_size=3)
    x, real = torch.randn(2, 3 * CHUNK + 9, 3), torch.rand(2, 3 * CHUNK + 9) > 0.2
    dt = {"steady": None, "padded": real, "irregular": real * torch.rand(real.shape)}[timing]
    reset = None if dt is None else torch.rand(real.shape) < 0.01

    def run(layer, x):
        y, state = layer.scan(x, None, dt, reset) if explicit else (layer(x, dt, reset), ())
        loss = sum(part.sin().sum() for part in (y, *state))
        return y, *state, *torch.autograd.grad(loss, [*layer.parameters()])

    results = run(block, x)
    for value, exact in zip(results, run(block.double(), x.double()), strict=True):
        CASES[0].assert_close(value.double(), exact, 3e-5)


def test_second_derivatives_through_the_synapses():
    block = EpisodicBlock(3, 5, WORKING, EPISODIC, heads=2, head_size=2).double()
    x = stream(CHUNK + 9)[0].requires_grad_()
    assert torch.autograd.gradcheck(block, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(block, x, fast_mode=True)


@pytest.mark.parametrize(("transient", "tau_max"), [(False, 64), (True, 1e4)])
def test_single_steps_go_on_as_one_call_does(transient, tau_max):
    episodic = Timescales(4, tau_max, 5, 4, g=1)
    block = EpisodicBlock(3, 5, WORKING, episodic, heads=3, head_size=5, transient=transient)
    for weight in block.parameters():
        torch.nn.init.normal_(weight)
    x, real = torch.randn(2, 21, 3), torch.arange(21) < 20  # the last step holds the answer
    expected, state, block.stateful = block(x, real), None, True
    with torch.no_grad():
        for t, step in enumerate(x.split(1, 1)):
            dt = None if real[t] else 0
            y, state = block.scan(step, state, dt)
            for each in (y, block(step, dt)):
                torch.testing.assert_close(each[:, 0], expected[:, t], rtol=1e-4, atol=1e-4)


@every_block
@pytest.mark.parametrize("padded", [False, True])
def test_last_is_the_last_real_step_with_its_gradients(block, padded):
    layer, x, gaps = block.build(), block.input().requires_grad_(), None
    if padded:
        gaps = 0.5 + torch.rand(2, 40)
        gaps[1, 25:] = 0
    whole, last = layer(x, gaps)[[0, 1], [39, 24 if padded else 39]], layer.last(x, gaps)
    block.assert_close(last, whole)
    slopes = [
        torch.autograd.grad(y.square().sum(), [x, *layer.parameters()]) for y in (last, whole)
    ]
    for pair in zip(*slopes, strict=True):
        block.assert_close(*pair, 1e-4)
    assert not layer.last(x[:, :0]).any()


def melody(slowdown):
    time = torch.arange(1, 64 * slowdown + 1)[:, None] / slowdown
    return (-(((time - torch.tensor([20, 36, 48])) / 4) ** 2)).exp()[None]


def test_widening_keeps_the_answer_to_a_slower_input():
    block = ScaleInvariantBlock(3, 16, Timescales(2, 512, 17), kernel_size=3, bias=False)
    normal, slow, weights = block.last(melody(1)), melody(64), list(block.parameters())
    assert (block.last(slow) - normal).norm() > 0.2 * normal.norm()
    block.widen(tau_max=64 * 512)
    assert (block.last(slow) - normal).norm() < 1e-3 * normal.norm()
    assert all(a is b for a, b in zip(block.parameters(), weights, strict=True))


def test_widening_keeps_the_units_and_the_settings():
    block = ScaleInvariantBlock(3, 4, Timescales(4, 16, 3), 0.5, True, kernel_size=2)
    block.double().eval().widen(1.5, 33).widen(8, 9)
    torch.testing.assert_close(block.memory.taus, 2.0 ** torch.arange(7))
    assert (block.memory.dt, block.stateful, block.memory.training) == (0.5, True, False)
    block(torch.randn(1, 5, 3).double())
    with pytest.raises(ValueError, match=r"reset\(\) first"):
        block.widen(tau_max=500)
    assert block.memory.state.any()


def test_a_transient_block_writes_a_held_item_once():
    def recall(transient, steps):
        torch.manual_seed(0)
        scales = Timescales(4, 4, 1), Timescales(1e4, 1e4, 1, 1, g=1)
        block = EpisodicBlock(3, 3, *scales, transient=transient)
        x = torch.zeros(1, 10_000, 3)
        x[:, :steps, 0] = x[:, steps : 2 * steps, 1] = x[:, -1, 0] = 1
        return block.last(x).norm().item()

    assert recall(True, 80) / recall(True, 20) == pytest.approx(1, abs=0.05)
    assert recall(False, 80) / recall(False, 20) > 3


@every_block
@pytest.mark.parametrize("cast", [False, True], ids=["autocast", "bfloat16"])
def test_last_follows_half_precision(block, cast):
    layer, x = block.build(), block.input().bfloat16()
    expected = block.build()(x.float())
    with torch.autocast("cpu", torch.bfloat16, enabled=not cast):
        y = layer.bfloat16()(x) if cast else layer(x.float())
        last = layer.last(x if cast else x.float())
    assert y.dtype == last.dtype == torch.bfloat16
    block.assert_close(last.float(), expected[:, -1], 0.1)


@every_block
def test_last_on_meta(block):
    assert block.build().to("meta").last(block.input().to("meta")).shape == (2, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TimelineBlock(3, 0, WORKING), "out_features must be at least 1"),
        (lambda: TimelineBlock(2, 2, WORKING)(torch.ones(1, 5, 3)), "N=2"),
        (lambda: ScaleInvariantBlock(3, 3, WORKING), "at least 6 units"),
        (lambda: ScaleInvariantBlock(3, 3, WORKING, kernel_size=2).widen(9, 3), "must not exceed"),
        (lambda: EpisodicBlock(3, 3, WORKING, EPISODIC, heads=0), "heads must be at least 1"),
        (lambda: EpisodicBlock(2, 3, WORKING, EPISODIC).last(torch.ones(1, 5, 3)), "N=2"),
        (lambda: EpisodicBlock(3, 3, WORKING, EPISODIC).scan(*torch.ones(2, 2, 5, 3)), "the pair"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_scan_that_cannot_fit_is_refused():
    block = EpisodicBlock(1, 1, WORKING, EPISODIC, head_size=256)
    with pytest.raises(MemoryError, match="fewer steps"):
        block(torch.zeros(1, 10**7, 1))


@pytest.mark.parametrize("steps", [1, 7])
def test_a_state_of_the_size_that_release_0_1_had_keeps_that_size(steps):
    block = EpisodicBlock(3, 5, WORKING, EPISODIC, heads=2, head_size=4)
    x, state = torch.randn(2, 14, 3), (torch.zeros(2, 8, 4, 4), torch.zeros(2, 32, 5, 5))
    outputs = []
    with torch.no_grad():
        for part in x.split(steps, 1):
            y, after = block.scan(part, state)
            outputs.append(y)
            for old, new in zip(state, after, strict=True):
                old.copy_(new)
        torch.testing.assert_close(torch.cat(outputs, 1), block(x), atol=1e-4, rtol=1e-4)
