"""Every layer under torch's own machinery: autograd, casts, devices and `torch.func`."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from laplace_nn import InverseLaplace, LaplaceEncoder, Timescales, WorkingMemory
from tests.layers.cases import Operations


def learning(case, **settings):
    return case.build(**settings, **({"learnable": True} if case.learnable else {}))


@pytest.mark.parametrize("irregular", [False, True], ids=["regular", "irregular"])
def test_first_and_second_derivatives(case, irregular):
    """In the input, the gaps and the timescales, and through explicit state."""
    layer = learning(case).double()
    weights = dict(layer.named_parameters())

    def twice(x, gaps):
        first, state = layer.scan(x[:, :3], dt=gaps[:, :3] if irregular else None)
        return first, layer.scan(x[:, 3:], state, dt=gaps[:, 3:] if irregular else None)[0]

    def run(x, gaps, flat):  # the weights in one tensor, since each input is a pass of its own
        parts = zip(weights.items(), flat.split([w.numel() for w in weights.values()]), strict=True)
        given = {name: part.view_as(weight) for (name, weight), part in parts}
        return torch.func.functional_call(layer, given, (x, gaps))

    layer.forward = twice
    x, gaps = case.input(1, 38, torch.float64), 0.3 + torch.rand(1, 38, dtype=torch.float64)
    flat = torch.cat([weight.flatten() for weight in weights.values()])
    leaves = [value.detach().requires_grad_() for value in (x, gaps, flat)]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True, atol=1e-6)
    assert torch.autograd.gradgradcheck(run, leaves, fast_mode=True, atol=1e-6)


def test_gradients_are_finite_with_padding(case):
    layer, x = learning(case), case.input().requires_grad_()
    gaps = (torch.rand(2, 40) * (torch.rand(2, 40) > 0.4)).requires_grad_()
    for gradient in torch.autograd.grad(layer(x, dt=gaps).sum(), [x, gaps, *layer.parameters()]):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("irregular", [False, True], ids=["regular", "irregular"])
def test_vmap_and_grad(case, irregular):
    layer, x, gaps = case.build(), case.input(3).requires_grad_(), torch.rand(3, 40)

    def loss(x, gaps):
        return layer(x[None], dt=gaps[None] if irregular else None).square().sum()

    (expected,) = torch.autograd.grad(sum(map(loss, x, gaps)), x)
    case.assert_close(torch.func.vmap(torch.func.grad(loss))(x.detach(), gaps), expected, 1e-4)
    with torch.no_grad():
        case.assert_close(torch.func.vmap(loss)(x, gaps), torch.stack(list(map(loss, x, gaps))))


def test_vmap_at_a_size_that_is_compiled():
    layer, x = WorkingMemory(Timescales(5, 500, 32)), torch.randn(2, 1, 600, 8)
    torch.testing.assert_close(torch.func.vmap(layer)(x)[:, 0], layer(x[:, 0]))


def constants(layer):
    parts = layer.named_modules()
    return {
        (path, k): v for path, part in parts for k, v in vars(part).items() if torch.is_tensor(v)
    }


def copy_weights(source, target):
    target.load_state_dict(dict(source.named_parameters()), strict=False)
    return target


def assert_only_the_weights_were_rounded(case, outputs, expected, layer, plain):
    """A layer without weights gives exactly what it would in float32."""
    rounding = 0.04 if case.has_weights else 0
    states = zip(layer.buffers(), plain.buffers(), strict=True)
    for value, exact in [*zip(outputs, expected, strict=True), *states]:
        scale = float(exact.detach().abs().max()) if exact.numel() else 0
        torch.testing.assert_close(value, exact.to(value.dtype), rtol=0, atol=rounding * scale)
    assert [state.dtype for state in layer.buffers()] == [state.dtype for state in plain.buffers()]
    assert constants(plain)
    torch.testing.assert_close(constants(layer), constants(plain), rtol=0, atol=0)


def test_autocast_reaches_only_learned_weights(case):
    x, plain, layer = case.input(), case.build(stateful=True), case.build(stateful=True)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        outputs = layer(x), layer(x, dt=0.5), layer.scan(x)[0]
    expected = plain(x), plain(x, dt=0.5), plain.scan(x)[0]
    assert case.has_weights or outputs[0].dtype == expected[0].dtype
    assert_only_the_weights_were_rounded(case, outputs, expected, layer, plain)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_spares_constants_and_state(case, dtype):
    x, plain, layer = case.input(dtype=dtype), case.build(stateful=True), case.build(stateful=True)
    plain(x.float())
    layer(x.float())
    y, expected = layer.to(dtype)(x), plain(x.float())
    assert y.dtype == dtype or isinstance(layer, LaplaceEncoder)
    assert_only_the_weights_were_rounded(case, [y], [expected], layer, plain)


def test_double_recovers_full_precision(case):
    x = case.input(dtype=torch.float64)
    layer = case.build(stateful=True).half().float().double()
    exact = copy_weights(layer, case.build().double()) if case.has_weights else case.build()
    parts = case.join([layer(part) for part in x.split(7, 1)])
    assert parts.dtype == torch.float64
    case.assert_close(parts, exact(x), 1e-11 if case.tolerance < 1e-4 else None)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_encoder_and_inverse_in_a_cast_model(dtype):
    scales = Timescales(8, 50, 4, 7, "cme")
    model = torch.nn.Sequential(LaplaceEncoder(scales), InverseLaplace(scales)).to(dtype)
    x = torch.randn(2, 30, 3).to(dtype)
    torch.testing.assert_close(model(x), WorkingMemory(scales)(x))


def run_every_path(layer, x):
    outputs = [layer(x), layer(x[:, :1]), layer(x, dt=x[..., 0].abs()), layer.scan(x)]
    if hasattr(layer, "write"):
        layer.write(x)
    layer.reset(x[:, 0, 0] > 0)
    return tree_leaves([outputs, list(layer.buffers())])


def test_meta_device(case):
    with torch.device("meta"):
        layer = case.build(stateful=True)
    assert all(value.is_meta for value in run_every_path(layer, case.input().to("meta")))
    layer.reset()
    x, real = case.input(), case.build(stateful=True)
    assert torch.equal(copy_weights(real, layer.to_empty(device="cpu"))(x), real(x))


def test_fake_cuda_needs_no_host_values(main_case, fake_cuda):
    layer = main_case.build(stateful=True)
    with fake_cuda:
        x = torch.empty(2, 300, 3, device="cuda")
        assert all(value.is_cuda for value in run_every_path(layer.to("cuda"), x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_and_never_waits(case):
    x, layer = case.input(steps=300), case.build(stateful=True).cuda()
    on_device = x.cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        y = layer(on_device)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    case.assert_close(y.cpu(), case.build()(x), 1e-4)


def test_no_loop_over_steps(main_case):
    def operations(steps):
        layer, x = main_case.build().to("meta"), main_case.input(steps=steps).to("meta")
        with Operations() as seen:
            layer(x)
        return len(seen.results)

    assert operations(1024) < 2 * operations(128)


def test_no_float64_in_the_default_path():
    layer, x = (
        WorkingMemory(Timescales(5, 1000, 8)).to("meta"),
        torch.empty(2, 500, 3, device="meta"),
    )
    with Operations() as seen:
        layer(x)
    assert {value.dtype for value in seen.results} == {torch.float32}
