"""The compiled scan against the step-by-step reference, and when it is used."""

import os
import subprocess
import sys
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from laplace_nn import Timescales, WorkingMemory
from laplace_nn.ops.cpu import machine, program
from laplace_nn.ops.cpu import scan as cpu
from laplace_nn.ops.methods import METHODS
from laplace_nn.ops.stepwise import stepwise_scan
from tests.layers.cases import Operations
from tests.ops.test_scans import assert_same
from tests.truth import equation_4


def check(method, order, batch, steps, features, units, irregular, marked=False, learning=False):
    taus = torch.logspace(0.5, 2, units, dtype=torch.float64).requires_grad_(learning)
    system = METHODS[method](taus, order)
    system = replace(system, weights=system.weights * taus[:, None, None] ** 0.3)
    x = torch.randn(batch, features, steps, dtype=torch.float64, requires_grad=True)
    state = torch.randn(
        batch, features, units, system.weights.shape[2], dtype=torch.float64, requires_grad=True
    )
    reset = torch.rand(batch, steps) < 0.1 if marked else None
    gaps = torch.rand(batch, steps) < 0.8 if marked else None
    dt, inputs, leaves = 0.7 * gaps.double() if marked else 0.7, x.mT, [x, state]
    if irregular:
        # A kernel has a kink at age 0, where the slope in a gap is a matter of convention.
        choices = torch.tensor([0, 1e-4, 0.7, 1, 30, 1e5], dtype=torch.float64)[int(learning) :]
        dt = gaps = choices[torch.randint(len(choices), (batch, steps))].requires_grad_(learning)
        inputs = x.mT / (1 + dt.detach()[..., None])
    if learning:
        leaves += [taus, dt] if irregular else [taus]
    result = cpu.scan(system, 0.7, None, inputs, gaps, state, reset, None)
    assert_same(result, stepwise_scan(system, inputs, dt, state, reset), leaves)


@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize(
    ("method", "order", "irregular"),
    [("post", 3, False), ("post", 3, True), ("cme", 3, False), ("stehfest", 4, False)],
)
@settings(max_examples=12)
@given(
    st.integers(1, 3),
    st.integers(1, 35),
    st.sampled_from([1, 2, 5, 37]),
    st.integers(1, 35),
    st.booleans(),
)
def test_any_shape(method, order, irregular, learning, batch, steps, features, units, marked):
    check(method, order, batch, steps, features, units, irregular, marked, learning)


def test_many_rows_and_chunks_share_the_sums_of_a_gradient():
    check("post", 3, 7, 530, 1, 2, False, learning=True)


@pytest.mark.parametrize(("method", "order"), [("post", 3), ("cme", 3), ("stehfest", 4)])
@settings(max_examples=8)
@given(st.integers(1, 3), st.integers(1, 37), st.integers(2, 5))
def test_single_steps(method, order, batch, features, units):
    layer = WorkingMemory(Timescales(5, 50, units, order, method), 0.7).double()
    x = torch.randn(batch, 3, features, dtype=torch.float64)
    state = torch.randn(batch, features, *layer.units.state_shape, dtype=torch.float64)
    expected, final = stepwise_scan(layer.units.system, x, 0.7, state)
    for t in range(3):
        y, state = layer.units.discrete.step(x[:, t, None], state)
        torch.testing.assert_close(y[:, 0], expected[:, t], rtol=1e-9, atol=1e-10)
    torch.testing.assert_close(state, final, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("size", [16, 32])
def test_narrower_vectors(monkeypatch, size):
    monkeypatch.setattr(program, "vector_bytes", lambda: size)
    monkeypatch.setattr(machine, "program", machine.program.__wrapped__)
    for irregular in (False, True):
        check("post", 2, 2, 21, 3, 19, irregular, marked=True, learning=True)


@pytest.mark.parametrize("openmp", [True, False])
def test_more_threads_than_rows(monkeypatch, openmp):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setattr(program, "_torch_parallel", lambda: None)
    check("post", 3, 1, 90, 7, 20, False)
    assert torch.tensor(1e-30) * 1e-10 > 0  # denormals are back on


@pytest.mark.parametrize(
    ("order", "irregular"), [(4, False), (16, False), (50, False), (8, True), (32, True)]
)
@pytest.mark.parametrize("tau_max", [5000, 1e5])
def test_equation_4_in_float32(order, irregular, tau_max):
    scales, steps = Timescales(5, tau_max, 16, order), int(2 * tau_max)
    pulse = torch.zeros(1, steps, 1)
    pulse[0, 0] = 1
    response = WorkingMemory(scales, 0.5 if irregular else 1.0)(pulse, dt=1.0)[0, :, 0]
    truth = equation_4(torch.arange(steps), scales)
    assert ((response - truth).abs().amax(0) / truth.amax(0)).max() < 1e-5


@pytest.fixture
def calls(monkeypatch):
    """The variants that have run."""
    seen, compiled = [], machine.program

    def program(module, variant):
        return lambda *given: seen.append(variant) or compiled(module, variant)(*given)

    monkeypatch.setattr(machine, "program", program)
    return seen


SCALES = Timescales(5, 100, 16, 3)


def test_second_derivatives(calls):
    x = torch.randn(2, 300, 4, dtype=torch.float64, requires_grad=True)
    layer = WorkingMemory(SCALES)
    assert torch.autograd.gradgradcheck(lambda x: layer(x).sin().sum(), x, fast_mode=True)
    assert {variant.backward for variant in calls} == {False, True}


def test_torch_compile_keeps_the_kernel_and_export_does_not(calls):
    layer, x = WorkingMemory(SCALES), torch.randn(2, 300, 4, requires_grad=True)
    exported = torch.export.export(layer, (x.detach(),)).module()
    (expected,) = torch.autograd.grad(exported(x).square().sum(), x)
    assert not calls
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x).square().sum(), x)[0], expected)
    assert len(calls) == 2


@pytest.mark.parametrize("irregular", [False, True])
def test_second_derivatives_in_the_taus_and_the_gaps(calls, irregular):
    layer = WorkingMemory(SCALES, learnable=True).double()
    x, gaps = torch.randn(2, 300, 4).double(), 0.5 + torch.rand(2, 300).double()

    def run(x, gaps, stretch):
        arguments = x * gaps[..., None], gaps if irregular else None
        return torch.func.functional_call(layer, {"units.stretch": stretch}, arguments).sin().sum()

    leaves = [value.requires_grad_() for value in (x, gaps, 0.1 * torch.randn(16).double())]
    torch.testing.assert_close(
        *(torch.autograd.grad(run(*leaves), leaves, create_graph=twice) for twice in (False, True))
    )
    assert torch.autograd.gradgradcheck(run, leaves, fast_mode=True)
    assert all(variant.learning for variant in calls)
    assert {variant.backward for variant in calls} == {False, True}


def test_learning_under_torch_compile(calls):
    layer = WorkingMemory(SCALES, learnable=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    x, gaps = torch.randn(2, 300, 4), torch.rand(2, 300, requires_grad=True)
    leaves = gaps, layer.units.stretch
    slopes = [torch.autograd.grad(run(x, gaps).square().sum(), leaves) for run in (compiled, layer)]
    torch.testing.assert_close(*slopes)
    assert len(calls) == 4


def test_checkpointing_keeps_the_kernel_under_a_mode_that_sees_only_one_pass(calls):
    layer, x = WorkingMemory(SCALES), torch.randn(2, 300, 4, requires_grad=True)
    with Operations():
        y = checkpoint(layer, x, use_reentrant=False)
    assert calls
    torch.testing.assert_close(*(torch.autograd.grad(v.square().sum(), x) for v in (y, layer(x))))


def test_the_flop_counter_sees_every_length():
    def flops(steps):
        with FlopCounterMode(display=False) as counter:
            WorkingMemory(SCALES)(torch.ones(2, steps, 4, requires_grad=True)).sum().backward()
        return counter.get_total_flops()

    assert flops(4096) / flops(128) == pytest.approx(32, rel=0.2)


@pytest.mark.parametrize("broken", ["import", "memory"])
def test_it_falls_back_with_one_warning(monkeypatch, broken):
    layer, x = WorkingMemory(SCALES), torch.randn(2, 300, 4, requires_grad=True)
    expected = layer(x)
    monkeypatch.setattr(machine, "enabled", True)
    monkeypatch.setattr(machine, "program", machine.program.__wrapped__)
    if broken == "import":
        monkeypatch.setitem(sys.modules, machine.SCAN, None)
    else:
        monkeypatch.setattr(program.binding, "check_jit_execution", Mock(side_effect=OSError))
    with pytest.warns(RuntimeWarning, match="compiled CPU scan cannot be used") as caught:
        outputs = [layer(x), layer(x), layer(x.detach()[:, :1])]
    assert len(caught) == 1
    torch.testing.assert_close(outputs, [expected, expected, expected[:, :1]])


def test_what_the_kernel_cannot_differentiate_takes_the_torch_path(calls):
    x, layer = torch.randn(2, 300, 4), WorkingMemory(SCALES, learnable=True)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(
            WorkingMemory(SCALES)(forward_ad.make_dual(x, 2 * x))
        ).tangent
    assert not calls
    with torch.no_grad():
        torch.testing.assert_close(slope, 2 * layer(x))
    assert calls


def test_it_can_be_switched_off():
    code = (
        "import sys, torch, laplace_nn as l;"
        "l.WorkingMemory(l.Timescales(5, 100, 16))(torch.ones(2, 300, 4));"
        "sys.exit('llvmlite' in sys.modules)"
    )
    environment = {**os.environ, "LAPLACE_NN_KERNEL": "0"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@pytest.mark.parametrize("irregular", [False, True])
def test_float32_gradients_in_the_taus_and_the_gaps(calls, irregular):
    layer = WorkingMemory(Timescales(5, 3000, 16, 3, g=0.5), learnable=True)
    x, gaps = torch.randn(2, 1500, 4) + 0.3, 0.5 + torch.rand(2, 1500)

    def slopes(x, gaps, twice):  # one that is to be differentiated again is torch's
        leaves = [layer.units.stretch, *([gaps.requires_grad_()] if irregular else [])]
        y = layer(x, gaps if irregular else None)
        return torch.autograd.grad(y.square().sum(), leaves, create_graph=twice)

    for value, exact in zip(slopes(x, gaps, False), slopes(x.double(), gaps, True), strict=True):
        assert (value - exact).norm() < 1e-4 * exact.norm()
    assert any(variant.backward and variant.dtype == torch.float32 for variant in calls)
