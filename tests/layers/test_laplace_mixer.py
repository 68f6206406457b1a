import copy
import importlib
import io
import itertools
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file
from torch.nn import functional

from laplace_nn import LaplaceMixer, SignalMixer
from laplace_nn.ops.cpu import machine
from laplace_nn.ops.mixer import units
from tests.layers.stored import make_mixer


def trained(d_model=6, **settings):
    """With weights that are nothing special."""
    mixer = LaplaceMixer(d_model, **{"reach": 64, "heads": 2, "key_size": 3, **settings})
    with torch.no_grad():
        for name, weight in mixer.named_parameters():
            weight.add_((0.08 if "taps" in name else 0.3) * torch.randn_like(weight))
    return mixer


def cascade(age, unit):
    """The last of up to three leaky integrators in a row, by the matrix exponential."""
    rates = -torch.log1p(-(0.5 ** torch.arange(max(0, unit - 2) + 1, unit + 2).double()))
    system = torch.diag(-rates) + torch.diag(rates[1:], -1)
    return torch.matrix_exp(age[..., None, None] * system)[..., -1, 0] * rates[0]


def literally(mixer, x, gaps):
    """The equation of the docstring for one sequence without padding, in float64.

    Also gives the weight of every step in every recall.
    """
    weights = {name: value.double() for name, value in mixer.named_parameters()}
    heads, steps, count = mixer.heads, len(x), len(mixer.octaves)
    taps, gaps = weights["taps"], gaps.double() / mixer.dt

    def filtered(signal, taps):
        padded = functional.pad(signal, (0, 0, 3, 0))
        return sum(padded[tap : tap + steps] * 4 * taps[tap] for tap in range(4))

    x = filtered(x.double(), weights["input_taps"])
    projected = x @ weights["in_proj.weight"].T + weights["in_proj.bias"]
    z, gate = projected.tensor_split([taps.shape[1]], 1)
    seen = filtered(z, taps) + weights["offsets"]
    q, k, direct, write, centre, share = seen.split(mixer._sizes, 1)
    q, k, v = (part.view(steps, heads, -1) for part in (q, k, direct))
    write, share = write.relu(), share.sigmoid()
    distance = (centre[..., None] - torch.arange(count)) / weights["log_width"].exp()[:, None]
    age = (gaps.cumsum(0)[:, None] - gaps.cumsum(0)).clamp(min=0)
    kernels = torch.stack([cascade(age, unit) for unit in range(count)], -1)
    p = functional.pad((-(distance**2) / 2).softmax(-1), (1, 1))
    sharpened = p[..., 1:-1] - weights["surround"][:, None] * (p[..., :-2] + p[..., 2:])
    bump = torch.einsum("thj,tuj->htu", sharpened, kernels)
    pointer = (1 - share).T[..., None] * bump + (share / (1 + write.cumsum(0))).T[..., None]
    attention = (pointer * torch.einsum("thk,uhk,uh->htu", q, k, write)).tril()
    attention = attention * weights["log_scale"].exp()[:, None, None]
    recall = functional.layer_norm((attention @ v.transpose(0, 1)), v.shape[2:], eps=1)
    y = (direct + weights["recall_gain"] * recall.transpose(0, 1).flatten(1)) * functional.silu(
        gate
    )
    return functional.layer_norm(y, y.shape[1:]) @ weights["out_proj.weight"].T, attention


def assert_near(value, expected, tolerance=3e-5):
    limit = tolerance * float(expected.detach().abs().max())
    torch.testing.assert_close(value, expected.to(value.dtype), rtol=0, atol=limit)


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def _either_path(request, monkeypatch):
    monkeypatch.setattr(machine, "enabled", request.param)


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize("settings", [{}, {"d_model": 40, "reach": 2**13, "dt": 0.5}], ids=str)
@pytest.mark.parametrize("irregular", [False, True])
def test_outputs_and_gradients_follow_the_equation(settings, irregular):
    mixer = trained(**settings)
    x = torch.randn(2, 75, mixer.d_model, requires_grad=True)
    gaps = torch.randn(2, 75).exp() if irregular else torch.full((2, 75), mixer.dt)
    first, state = mixer.scan(x[:, :9], dt=gaps[:, :9] if irregular else None)
    y = torch.cat([first, mixer.scan(x[:, 9:], state, gaps[:, 9:] if irregular else None)[0]], 1)
    expected = torch.stack([literally(mixer, *row)[0] for row in zip(x, gaps, strict=True)])
    assert_near(y, expected)
    slope, leaves = torch.randn_like(y), [x, *mixer.parameters()]
    found, true = (torch.autograd.grad((v * slope).sum(), leaves) for v in (y, expected))
    for pair in zip(found, true, strict=True):
        assert_near(*pair, 2e-4)


def test_the_compiled_scan_has_a_second_derivative():
    def curvature(mixer, x):
        (slope,) = torch.autograd.grad(mixer(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x)[0]

    mixer, x = trained(), torch.randn(2, 20, 6, requires_grad=True)
    assert_near(curvature(mixer, x), curvature(copy.deepcopy(mixer).double(), x.double()), 1e-3)


@pytest.mark.parametrize("compiled", [True, False])
@given(kinds=st.lists(st.sampled_from("sssprq"), min_size=1, max_size=80), cut=st.integers(0, 80))
def test_padding_and_resets_anywhere(compiled, kinds, cut):
    """A step, padding, a step with a reset, or padding with a reset."""
    mixer, x = trained(), torch.randn(1, len(kinds), 6)
    real, reset = (torch.tensor([[kind in those for kind in kinds]]) for those in ("sr", "rq"))
    gaps, expected = real * (0.1 + torch.rand(real.shape)), torch.zeros_like(x[0])
    starts = [step for step, kind in enumerate(kinds) if not step or kind in "rq"]
    for start, stop in itertools.pairwise([*starts, len(kinds)]):
        chosen = start + real[0, start:stop].nonzero()[:, 0]
        alone = mixer(x[:, chosen], gaps[:, chosen])[0]
        for step, y in zip(chosen, alone, strict=True):
            expected[step:stop] = y
    x[~real], state, outputs = torch.nan, None, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine, "enabled", compiled)
        for part in (slice(cut), slice(cut, None)):
            y, state = mixer.scan(x[:, part], state, gaps[:, part], reset[:, part])
            outputs.append(y[0])
    assert_near(torch.cat(outputs), expected, 1e-4)


@pytest.mark.usefixtures("_either_path")
def test_a_long_stream_and_a_long_pause_stay_exact():
    mixer, x, gaps = trained(reach=2**13), torch.randn(1, 9000, 6), torch.ones(1, 9000)
    reset = torch.arange(9000)[None] == 4500
    gaps[0, 4490], x[0, 4490] = 1e9, 0
    with torch.no_grad():
        exact = copy.deepcopy(mixer).double()
        expected = [exact(x[:, :4500].double(), gaps[:, :4500]), exact(x[:, 4500:].double())]
        assert_near(mixer(x, gaps, reset), torch.cat(expected, 1), 1e-3)


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize("irregular", [False, True])
def test_step_keeps_the_state_in_place(irregular):
    mixer, x = trained(40), torch.randn(3, 30, 40)
    times = {"dt": torch.rand(3, 30).round(decimals=0) * 2, "reset": torch.rand(3, 30) < 0.1}
    times, state = times if irregular else {}, mixer.initial_state(3)
    addresses = [part.data_ptr() for part in state]
    steps = [
        mixer.step(x[:, t], state, **{k: v[:, t] for k, v in times.items()}) for t in range(30)
    ]
    expected, after = mixer.scan(x, **times)
    assert_near(torch.stack(steps, 1), expected)
    assert [part.data_ptr() for part in state] == addresses
    for pair in zip(state, after, strict=True):
        assert_near(*pair)


@torch.no_grad()
def test_single_steps_without_gradients_follow_the_equation_and_leave_their_state():
    mixer, x = trained(), torch.randn(2, 40, 6)
    outputs, states = [], [mixer.initial_state(2)]
    for sample in x.split(1, 1):
        y, state = mixer.scan(sample, states[-1])
        outputs.append(y[1])
        states.append(state)
    assert_near(torch.cat(outputs), literally(mixer, x[1], torch.ones(40))[0])
    assert torch.equal(mixer.scan(x[:, 7:8], states[7])[0][1], outputs[7])


def test_a_cpu_takes_a_long_sequence_in_pieces_with_the_same_result(monkeypatch):
    mixer, x = trained(), torch.randn(2, 2500, 6, requires_grad=True)
    gaps, reset = torch.rand(2, 2500).round(), torch.rand(2, 2500) < 0.002
    gaps[0, 1000:2100] = 0
    calls, results = [], []
    mixer.in_proj.register_forward_hook(lambda *_: calls.append(None))
    for cached in (2**18, 0):
        monkeypatch.setattr("laplace_nn.layers.laplace_mixer._CACHED", cached)
        y, state = mixer.scan(x, None, gaps, reset)
        results.append([y, *state, *torch.autograd.grad(y.square().sum(), x)])
    assert len(calls) == 1 + 3
    for pair in zip(*results, strict=True):
        assert_near(*pair, 2e-4)


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (trained, "memory recent written recent_inputs output"),
        (lambda: trained(events=True), "memory recent written recent_inputs recent_gap output"),
        (lambda: SignalMixer(6), "leads latest"),
    ],
)
def test_a_state_is_named_on_request_and_else_a_plain_tuple(build, names):
    layer, x = build(), torch.randn(2, 9, 6)
    plain, named = layer.scan(x)[1], layer.scan(x, layer.initial_state(2, named=True))[1]
    assert named._fields == tuple(names.split())
    torch.testing.assert_close(tuple(named), plain)
    assert type(plain) is type(layer.initial_state(2)) is type(layer.scan(x, plain)[1]) is tuple
    torch.save(plain, file := io.BytesIO())
    torch.testing.assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=True), plain)


@pytest.mark.parametrize("build", [trained, lambda: SignalMixer(6)])
def test_the_caller_may_overwrite_x_and_dt_before_the_backward_pass(build):
    layer, x, gaps = build(), torch.randn(2, 9, 6), 0.1 + torch.rand(2, 9)
    expected = torch.autograd.grad(layer(x, gaps).square().sum(), layer.in_proj.weight)
    loss = layer(x, gaps).square().sum()
    x.zero_(), gaps.zero_()
    torch.testing.assert_close(torch.autograd.grad(loss, layer.in_proj.weight), expected)


def test_a_mixin_may_bring_its_own_metaclass():
    mixin = type("Registry", (type,), {})("Mixin", (), {})
    assert type("Mine", (LaplaceMixer, mixin), {})(6)(torch.ones(1, 2, 6)).shape == (1, 2, 6)


def test_the_default_state_is_small_and_fixed():
    mixer = LaplaceMixer(128)
    sizes = {sum(p.nbytes for p in mixer.scan(torch.ones(1, steps, 128))[1]) for steps in (1, 99)}
    assert len(sizes) == 1 and sizes.pop() <= 160_000


def test_a_gpu_gets_few_operators_and_no_float64(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    count = importlib.import_module("count_operators").count_operators
    mixer, x = LaplaceMixer(128).to("meta"), torch.empty(8, 2048, 128, device="meta")
    mask = torch.empty(8, 2048, dtype=torch.bool, device="meta")
    plain = count(lambda: mixer(x.requires_grad_()))
    assert plain.operators <= 200 and plain.bytes_written <= 1.2e9
    for seen in (plain, count(lambda: mixer(x, mask, mask))):
        assert seen.float64_operators == seen.host_copies == 0


def test_the_output_sees_the_present_and_not_the_future():
    x = torch.randn(1, 80, 32, requires_grad=True)
    reach = torch.autograd.grad(LaplaceMixer(32)(x)[0, 70].square().sum(), x)[0][0].norm(dim=1)
    assert reach.argmax() >= 67 and reach[70] > 0.1 * reach.max()
    assert reach[:70].all() and not reach[71:].any()


def test_units_have_area_one_and_peak_an_octave_apart():
    rates, weights = units.design(11)
    torch.testing.assert_close((weights / rates[:-1]).sum(1), torch.ones(11).double())
    kernels = weights @ (-rates[:-1, None] * torch.arange(5000)).exp()
    assert kernels.min() > -1e-15
    torch.testing.assert_close(
        kernels.argmax(1)[3:] / 2.0 ** torch.arange(4, 12), torch.ones(8), rtol=0.1, atol=0
    )


def test_attention_is_the_weight_of_each_step():
    mixer, x, gaps = trained(), torch.randn(1, 30, 6), torch.rand(1, 30)
    gaps[0, ::4] = 0
    real, found = gaps[0] > 0, mixer.attention(x, gaps)[0]
    assert_near(found[:, real][:, :, real], literally(mixer, x[0, real], gaps[0, real])[1])
    assert not found[:, ~real].any() and not found[:, :, ~real].any()
    assert LaplaceMixer(6).attention(x, content=False).min() > -1e-7


def test_widening_keeps_near_pointers_and_frees_far_ones():
    mixer, x = LaplaceMixer(6, reach=100, heads=2), torch.zeros(1, 1200, 6)
    with torch.no_grad():
        *_, centre, share = mixer.offsets.split(mixer._sizes)
        centre.copy_(torch.tensor([2, 8]))  # 8 and 512 steps
        share.fill_(-30)
        mixer.log_width.fill_(-1)
        before = mixer.attention(x, content=False)[0, :, -1].flip(1)
        after = mixer.widen(2000).attention(x, content=False)[0, :, -1].flip(1)
    assert mixer.reach == 2048
    assert_near(after[0], before[0])
    assert [before[1].argmax(), after[1].argmax()] == pytest.approx([128, 512], rel=0.1)
    LaplaceMixer(6, 2000, heads=2).load_state_dict(mixer.state_dict())
    with pytest.raises(RuntimeError, match="saved with reach=2048"):
        LaplaceMixer(6, 100, heads=2).load_state_dict(mixer.state_dict())


def test_the_unit_of_time_does_not_matter():
    seconds, x, gaps = trained(dt=0.01, reach=0.64), torch.randn(2, 20, 6), torch.rand(2, 20)
    steps = trained()
    steps.load_state_dict(dict(seconds.named_parameters()), strict=False)
    assert_near(seconds(x, gaps / 100), steps(x, gaps))
    assert_near(seconds(x, gaps > 0.3), steps(x, gaps > 0.3))


def test_stored_mixers_go_on_as_they_did():
    saved = load_file(Path(make_mixer.__file__).with_name("mixer-0.2.safetensors"))
    expected = {key: saved.pop(key) for key in list(saved) if key.startswith("answers/")}
    layers = make_mixer.mixers()
    layers.load_state_dict(saved)
    for key, answer in make_mixer.answers(layers).items():
        assert_near(answer, expected[key], 1e-4)


def streaming():
    mixer = trained(stateful=True)
    mixer(torch.ones(2, 3, 6))
    return mixer


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LaplaceMixer(0), "d_model must be at least 1"),
        (lambda: LaplaceMixer(8, reach=1e9), "reach must be at most"),
        (lambda: LaplaceMixer(8, reach=-1), "reach must be positive"),
        (lambda: streaming().widen(1000), r"reset\(\) first"),
        (lambda: trained()(torch.ones(2, 3, 5)), "N=6"),
        (lambda: trained()(torch.ones(2, 3, 6), dt=-1), "not negative"),
        (lambda: trained().step(torch.ones(2, 6), None), "initial_state"),
        (lambda: trained().step(torch.ones(2, 6), trained().initial_state(3)), "batch of 2"),
        (lambda: trained().attention(torch.ones(1, 10**6, 6)), "GB"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_idle_threads_share_a_heads_values(monkeypatch):
    mixer, x = LaplaceMixer(64, heads=1), torch.randn(1, 70, 64, requires_grad=True)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        y, state = mixer.scan(x, mixer.scan(x)[1])
        results.append((y, state, torch.autograd.grad(y[..., 0].sum(), x)))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
