"""One rule for state, and one for time, in every layer."""

import copy
import io
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn


def snapshot(layer):
    return copy.deepcopy(layer.state_dict())


def assert_unchanged(layer, before):
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_forward_changes_nothing_unless_stateful(case):
    layer, x = case.build(), case.input()
    before = snapshot(layer)
    assert torch.equal(layer(x), nn.Sequential(nn.Identity(), layer)(x))
    layer.scan(x)
    assert_unchanged(layer, before)


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(0, 70), min_size=1, max_size=4), irregular=st.booleans())
def test_any_split_gives_the_same_result(case, cuts, irregular):
    layer, x = case.build(stateful=True), case.input(steps=70)
    gaps = 2 * torch.rand(2, 70) if irregular else None
    outputs, explicit, state = [], [], None
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 70], strict=True):
        dt = gaps[:, start:stop] if irregular else None
        outputs.append(layer(x[:, start:stop], dt=dt))
        y, state = layer.scan(x[:, start:stop], state, dt=dt)
        explicit.append(y)
    whole = case.build()(x, dt=gaps)
    case.assert_close(case.join(outputs), whole)
    case.assert_close(case.join(explicit), whole)


def test_single_steps_inside_sequential(case):
    model, x = nn.Sequential(nn.Identity(), case.build(stateful=True)), case.input(steps=30)
    case.assert_close(case.join([model(step) for step in x.split(1, 1)]), case.build()(x))


def test_empty_and_strided_input(case):
    layer, x = case.build(), case.input()
    whole = layer(x)
    nothing = layer(x[:, :0])
    assert nothing.shape == (whole[:, :0] if case.per_step else whole).shape
    assert not nothing.any()
    assert layer(x[:0]).shape == whole[:0].shape
    case.assert_close(layer(x.permute(2, 1, 0).contiguous().permute(2, 1, 0)), whole)
    case.assert_close(layer(x.repeat_interleave(2, 1)[:, ::2]), whole)


def test_padding_changes_nothing(case):
    layer, x = case.build(stateful=True), case.input(steps=20)
    real = torch.zeros(2, 33, dtype=torch.bool)
    real[0, :20], real[1, torch.randperm(33)[:20]] = True, True
    padded = torch.full((2, 33, x.shape[2]), torch.nan)
    padded[real] = x.flatten(0, 1)
    y = layer(padded, dt=real.float())
    case.assert_close(y[real].unflatten(0, (2, 20)) if case.per_step else y, case.build()(x))


def test_dt_may_be_one_number_or_shared_by_the_rows(case):
    layer, x = case.build(), case.input()
    expected = layer(x, dt=torch.full((2, 40), 0.5))
    case.assert_close(layer(x, dt=0.5), expected)
    case.assert_close(layer(x, dt=torch.full((40,), 0.5)), expected)


def test_reset_all_or_some_rows(case):
    layer, fresh = case.build(stateful=True), case.build()
    first, second = case.input(), case.input()
    layer(first)
    layer.reset(torch.tensor([True, False]))
    y, continued = layer(second), fresh(torch.cat([first, second], 1))
    case.assert_close(y[0], fresh(second)[0])
    case.assert_close(y[1], continued[1, 40:] if case.per_step else continued[1])
    layer.reset()
    assert_unchanged(layer, fresh.state_dict())
    case.assert_close(layer(first[:1]), fresh(first[:1]))


def through_state_dict(case, layer):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    other = case.build(stateful=True)
    other(case.input(batch=5, steps=3))
    other.load_state_dict(torch.load(file, weights_only=True))
    return other


@pytest.mark.parametrize(
    "duplicate",
    [
        through_state_dict,
        lambda _, layer: copy.deepcopy(layer),
        lambda _, layer: pickle.loads(pickle.dumps(layer)),
    ],
    ids=["state_dict", "deepcopy", "pickle"],
)
def test_a_copy_in_mid_stream_goes_on_alike_and_apart(case, duplicate):
    layer, x = case.build(stateful=True), case.input()
    for steps in (150, 1, 1):
        layer(case.input(steps=steps))
    other, third = duplicate(case, layer), duplicate(case, layer)
    expected = layer(x)
    third(case.input(steps=2))
    assert torch.equal(other(x), expected)


def test_a_state_dict_is_a_snapshot_and_an_empty_one_resets(case):
    layer = case.build(stateful=True)
    layer(case.input())
    taken, copied = layer.state_dict(), snapshot(layer)
    for steps in (1, 1, 150):
        layer(case.input(steps=steps))
    torch.testing.assert_close(taken, copied, rtol=0, atol=0)
    layer.load_state_dict(case.build().state_dict())
    assert_unchanged(layer, case.build().state_dict())


def test_a_state_dict_of_other_sizes_is_refused_whole(case):
    layer = case.build(stateful=True)
    layer(case.input())
    before = snapshot(layer)
    wrong = {name: value + value.is_floating_point() for name, value in before.items()}
    name = next(name for name, value in layer.named_buffers() if value.ndim > 2)
    wrong[name] = wrong[name][..., 1:]
    with pytest.raises(RuntimeError, match="does not fit this layer"):
        layer.load_state_dict(wrong)
    assert_unchanged(layer, before)


def test_buffered_state_carries_no_graph(case):
    layer = case.build(stateful=True, **({"learnable": True} if case.learnable else {}))
    with torch.inference_mode():
        layer(case.input())
        layer(case.input(steps=1))
    for steps in (1, 40):
        x = case.input(steps=steps).requires_grad_()
        layer(x).sum().backward()
        assert not any(buffer.requires_grad for buffer in layer.buffers())
    assert x.grad.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer, x: layer(x[0]), r"must have shape \[B,T,N\]"),
        (lambda layer, x: layer(x[:1]), "batch size 2"),
        (lambda layer, x: layer(x.long()), "floating-point"),
        (lambda layer, x: layer(x.numpy()), "floating-point tensor, not ndarray"),
        (lambda layer, x: layer(x.to("meta")), "is on meta"),
        (lambda layer, x: layer(x.index_fill(1, torch.tensor(7), torch.nan)), "NaN"),
        (lambda layer, x: layer(x.index_fill(1, torch.tensor(39), torch.inf)), "infinite"),
        (lambda layer, x: layer(x, dt=-torch.ones(2, 40)), "dt must be finite and not negative"),
        (lambda layer, x: layer(x, dt=torch.ones(2, 39)), r"dt must have shape \[B,T\]"),
        (lambda layer, x: layer.reset(torch.tensor([True])), "batch size is 2"),
        (lambda layer, x: layer.reset(torch.tensor([0, 1])), "boolean"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(main_case, call, message):
    layer = main_case.build(stateful=True)
    layer(main_case.input())
    before = snapshot(layer)
    with pytest.raises((ValueError, TypeError), match=message):
        call(layer, main_case.input())
    assert_unchanged(layer, before)


def test_repr_gives_the_settings(case):
    text = repr(case.build(stateful=True))
    assert "stateful=True" in text
    assert "tau_min=" in text
