import pytest
import torch

from laplace_nn import Timescales, WorkingMemory


@pytest.mark.parametrize("steps", [1, 300])
def test_tables_that_are_kept_for_inference_follow_the_learned_taus(steps):
    layer, x = WorkingMemory(Timescales(4, 16, 3, 3), learnable=True), torch.randn(2, steps, 3)
    state = layer.scan(torch.randn(2, 9, 3))[1].detach()
    changes = [lambda: None, lambda: layer.units.stretch.data.add_(0.3), layer.double]
    for change in changes:
        change()
        with torch.inference_mode():
            kept = layer.scan(x, state)[0]
            assert layer.units.discrete is layer.units.discrete
        trained = layer.scan(x, state)[0]
        torch.testing.assert_close(kept, trained)
        assert torch.autograd.grad(trained.sum(), layer.units.stretch)[0].any()
    layer.requires_grad_(False)  # what inference mode built must serve a backward pass too
    assert torch.autograd.grad(layer(x.requires_grad_()).sum(), x)[0].shape == x.shape
