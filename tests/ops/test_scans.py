"""Every fast path against the step-by-step reference: outputs, final state and gradients."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.irregular import irregular_scan
from laplace_nn.ops.methods import METHODS
from laplace_nn.ops.regular import build_tables, regular_scan
from laplace_nn.ops.stepwise import stepwise_scan
from laplace_nn.ops.system import Exposed

TAUS = torch.logspace(0.7, 2.5, 4, dtype=torch.float64)
SYSTEMS = {
    "post": METHODS["post"](TAUS, 3),
    "long post": METHODS["post"](TAUS, 14),
    "cme": METHODS["cme"](TAUS, 3),
    "stehfest": METHODS["stehfest"](TAUS, 4),
    "finite_difference": METHODS["finite_difference"](TAUS, 2),
    "state": Exposed.of(METHODS["cme"](TAUS, 2)),
}


def inputs(system, steps, batch=2):
    groups, _, size = system.weights.shape
    x = torch.randn(batch, steps, 3, dtype=torch.float64, requires_grad=True)
    return x, torch.randn(batch, 3, groups, size, dtype=torch.float64, requires_grad=True)


def assert_same(result, reference, leaves):
    seeds = [torch.randn_like(part) for part in reference]
    torch.testing.assert_close(result, reference, rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(
        torch.autograd.grad(result, leaves, seeds, retain_graph=True),
        torch.autograd.grad(reference, leaves, seeds, retain_graph=True),
        rtol=1e-9,
        atol=1e-10,
    )


@pytest.mark.parametrize("steps", [1, 31, 32, 33, 256, 551])
@pytest.mark.parametrize("name", SYSTEMS)
def test_regular_path(name, steps):
    system = SYSTEMS[name]
    x, state = inputs(system, steps)
    reference = stepwise_scan(system, x, 0.7, state)
    tables = build_tables(system, 0.7, steps, x)
    assert_same(regular_scan(tables, x[..., None], state), reference, (x, state))
    torch.testing.assert_close(DiscreteSystem(system, 0.7).advance(x, None, state), reference[1])


@pytest.mark.parametrize("steps", [1, 15, 16, 17, 83])
@pytest.mark.parametrize("name", SYSTEMS)
def test_irregular_path(name, steps):
    system = SYSTEMS[name]
    x, state = inputs(system, steps)
    gaps = (5 * torch.rand(2, steps, dtype=torch.float64) ** 3).requires_grad_()
    reference = stepwise_scan(system, x, gaps, state)
    assert_same(irregular_scan(system, x[..., None], gaps, state), reference, (x, gaps, state))
    torch.testing.assert_close(DiscreteSystem(system, 1.0).advance(x, gaps, state), reference[1])


@pytest.mark.parametrize("timing", ["steady", "padded", "irregular"])
@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=4)
@given(steps=st.integers(1, 90), often=st.sampled_from([0.02, 0.3]))
def test_padding_and_resets(name, timing, steps, often):
    discrete = DiscreteSystem(SYSTEMS[name], 0.7)
    x, state = inputs(discrete.system, steps)
    real, reset = torch.rand(2, steps) > often, torch.rand(2, steps) < often
    gaps = {"steady": None, "padded": real, "irregular": real * torch.rand(2, steps)}[timing]
    reference = stepwise_scan(discrete.system, x, discrete.durations(x, gaps), state, reset)
    assert_same(discrete.scan(x, gaps, state, reset), reference, (x, state))
