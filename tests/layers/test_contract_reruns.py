"""Tools that record a call, or run it twice, are right, or are refused with the way that works."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from laplace_nn import EdgeBumpAttractor
from tests.layers.cases import all_cases
from tests.layers.zoo import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit")

RECORDERS = {
    "export": lambda layer, x: torch.export.export(layer, (x,)),
    "jit.trace": lambda layer, x: torch.jit.trace(layer, x),
    "DataParallel": lambda layer, x: replica(layer)(x),
}


def replica(module):
    """What `DataParallel` runs on each device, if there are several."""
    made = module._replicate_for_data_parallel()
    made._parameters = module._parameters
    made._modules = {name: replica(child) for name, child in module.named_children()}
    return made


@pytest.mark.parametrize("tool", RECORDERS)
def test_hidden_state_is_never_frozen(main_case, tool):
    layer, x = main_case.build(stateful=True), main_case.input(steps=3)
    layer(x)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(RuntimeError, match=f"{tool} .*layer.scan"):
        RECORDERS[tool](layer, x)
    assert_same(layer.state_dict(), before)


@pytest.mark.parametrize("tool", RECORDERS)
def test_nor_is_the_attractors(tool):
    with pytest.raises(RuntimeError, match=f"{tool} .*layer.scan"):
        RECORDERS[tool](EdgeBumpAttractor(stateful=True), torch.ones(1, 2))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_takes_scan_and_refuses_hidden_state(main_case, reentrant):
    layer, x = main_case.build(stateful=True), main_case.input().requires_grad_()
    state = layer.scan(main_case.input())[1]
    (expected,) = torch.autograd.grad(layer.scan(x, state)[0].square().sum(), x)
    state = torch.utils._pytree.tree_map(torch.detach, state)
    y = checkpoint(lambda x: layer.scan(x, state)[0], x, use_reentrant=reentrant)
    y.square().sum().backward()
    main_case.assert_close(x.grad, expected)

    y = checkpoint(layer, x, use_reentrant=reentrant)
    once = copy.deepcopy(layer.state_dict())
    with pytest.raises(RuntimeError, match=r"Activation checkpointing .*layer\.scan"):
        y.sum().backward()
    assert_same(layer.state_dict(), once)


def test_a_compiled_layer_refuses_checkpointing_too():
    torch.compiler.reset()
    case = next(case for case in all_cases() if case.name == "working-post")
    model = nn.Sequential(case.build(stateful=True), nn.Tanh())
    x = case.input(steps=3).requires_grad_()
    model(x)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    with pytest.raises(RuntimeError, match="Activation checkpointing"):
        checkpoint(compiled, x, use_reentrant=False).sum().backward()


def test_a_trace_is_right_at_other_sizes_or_raises(main_case):
    layer = main_case.build()
    traced = torch.jit.trace(layer, main_case.input(), check_trace=False)
    x = main_case.input()
    main_case.assert_close(traced(x), layer(x))
    for batch, steps in ((3, 40), (2, 7), (2, 45), (2, 200)):
        x = main_case.input(batch, steps)
        try:
            y = traced(x)
        except RuntimeError:
            continue
        main_case.assert_close(y, layer(x))
