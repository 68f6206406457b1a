"""What a tracer records for an open length, run here on real ones against the reference."""

import pytest
import torch

from laplace_nn.ops import carry, chunks, discrete
from laplace_nn.ops.stepwise import stepwise_scan
from tests.ops.test_scans import SYSTEMS, assert_same, inputs


@pytest.mark.parametrize("steps", [2, 16, 129, 700])
@pytest.mark.parametrize("marked", [False, True])
def test_any_length(monkeypatch, steps, marked):
    for module in (carry, chunks, discrete):
        monkeypatch.setattr(module, "is_symbolic", lambda _: True)
    monkeypatch.setattr(discrete, "on_host", lambda *_: False)
    scanner = discrete.DiscreteSystem(SYSTEMS["post"], 0.7)
    x, state = inputs(scanner.system, steps)
    real, reset = (torch.rand(2, steps) > 0.2, torch.rand(2, steps) < 0.002)
    real, reset = (real, reset) if marked else (None, None)
    reference = stepwise_scan(scanner.system, x, scanner.durations(x, real), state, reset)
    assert_same(scanner.scan(x, real, state, reset), reference, (x, state))
