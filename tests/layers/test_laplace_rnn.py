import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence
from torch.testing import assert_close

from laplace_nn import LaplaceRNN

NEAR = {"atol": 1e-4, "rtol": 0}


def build(**settings):
    return LaplaceRNN(3, 8, 2, **{"reach": 64, "heads": 2, "key_size": 4, **settings})


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("shape", [(5, 7, 3), (5, 3)])
def test_results_are_laid_out_as_a_gru_lays_them_out(batch_first, bidirectional, shape):
    settings, x = {"batch_first": batch_first, "bidirectional": bidirectional}, torch.randn(shape)
    rnn, (like_y, like_state) = build(**settings), nn.GRU(3, 8, 2, **settings)(x)
    y, state = rnn(x)
    assert (y.shape, state.shape) == (like_y.shape, like_state.shape)
    assert y.is_contiguous() and state.is_contiguous()
    by_time = y.transpose(0, 1) if batch_first and x.ndim == 3 else y
    assert torch.equal(state[-2 if bidirectional else -1], by_time[-1, ..., :8])
    assert not bidirectional or torch.equal(state[-1], by_time[0, ..., 8:])
    assert torch.equal(rnn(x, torch.zeros_like(like_state))[0], y)
    assert not torch.equal(rnn(x, state)[0], y)


@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("irregular", [False, True])
def test_packed_sequences_give_what_each_gives_alone(bidirectional, irregular):
    rnn, rows = build(bidirectional=bidirectional), [torch.randn(n, 3) for n in (4, 9, 1, 6)]
    gaps = [torch.rand(len(row)) + 0.1 if irregular else None for row in rows]
    packed = pack_sequence(rows, enforce_sorted=False)
    y, state = rnn(packed, dt=pack_sequence(gaps, enforce_sorted=False) if irregular else None)
    assert torch.equal(y.sorted_indices, packed.sorted_indices)
    for index, (row, dt) in enumerate(zip(rows, gaps, strict=True)):
        alone, last = rnn(row, dt=dt)
        assert_close(pad_packed_sequence(y)[0][: len(row), index], alone, **NEAR)
        assert_close(state[:, index], last, **NEAR)


def test_the_backward_direction_is_the_forward_one_in_a_mirror():
    rnn = LaplaceRNN(3, 8, bidirectional=True)
    for parts in (rnn.inputs, rnn.mixers):
        parts[1].load_state_dict(parts[0].state_dict())
    x, between = torch.randn(12, 3), torch.rand(11) * 5
    gaps, mirrored = (torch.cat([torch.ones(1), each]) for each in (between, between.flip(0)))
    assert_close(rnn(x, dt=gaps)[0][:, 8:].flip(0), rnn(x.flip(0), dt=mirrored)[0][:, :8], **NEAR)
    both = rnn(torch.cat([x, x]), dt=gaps.repeat(2), reset=torch.arange(24) == 12)[0]
    assert_close(both, rnn(x, dt=gaps)[0].repeat(2, 1), **NEAR)


def zeroed(state):
    state = state.clone()
    state[:, torch.tensor([False, True, False])] = 0
    return state


def zeroed_through_a_view(state):
    state.data[0].zero_()
    return state


KEEP = torch.tensor([1.0, 0, 1])


@pytest.mark.parametrize(
    ("change", "rows"),
    [
        (lambda state: state, [0, 1, 2]),
        (lambda state: state.detach().clone().contiguous().to("cpu"), [0, 1, 2]),
        (lambda state: state.data, [0, 1, 2]),
        (lambda state: copy.deepcopy(state.detach()), [0, 1, 2]),
        (lambda state: pickle.loads(pickle.dumps(state.detach())), [0, 1, 2]),
        (lambda state: state[:, [2, 2, 0]], [2, 2, 0]),
        (lambda state: state[:, 1:, :], [1, 2]),
        (lambda state: state.index_select(1, torch.tensor([1])), [1]),
        (lambda state: KEEP.view(1, -1, 1) * state, [0, None, 2]),
        (lambda state: state.clone().mul_(KEEP[:, None]), [0, None, 2]),
        (lambda state: state.clone().zero_(), [None] * 3),
        (zeroed, [0, None, 2]),
    ],
)
def test_the_state_goes_on_after_what_programs_do_to_it(change, rows):
    rnn, first, second = build(), torch.randn(9, 3, 3), torch.randn(4, len(rows), 3)
    y = rnn(second, change(rnn(first)[1]))[0]
    for index, row in enumerate(rows):
        whole = second[:, index] if row is None else torch.cat([first[:, row], second[:, index]])
        assert_close(y[:, index], rnn(whole)[0][-4:], **NEAR)


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s + 1,
        lambda s: s * 0.5,
        lambda s: s.flip(1),
        lambda s: s.clone().add_(1),
        torch.tanh,
        zeroed_through_a_view,
    ],
)
def test_a_state_that_has_lost_its_memory_is_refused(change):
    rnn, x = build(), torch.randn(5, 2, 3)
    with pytest.raises(ValueError, match="holds no memory"):
        rnn(x, change(rnn(x)[1]))


def test_gradients_cross_calls_unless_the_state_is_detached():
    rnn, x = build(), torch.randn(9, 2, 3, requires_grad=True)
    slope, state = torch.randn(9, 2, 8), rnn(x)[1]
    assert torch.autograd.grad(rnn(x.detach(), state)[0], x, slope)[0].all()
    later = rnn(x.detach(), state.detach())[0]
    assert torch.autograd.grad(later, x, slope, allow_unused=True) == (None,)


def test_a_compiled_layer_hands_its_state_on():
    rnn, x = build(), torch.randn(6, 2, 3)
    compiled = torch.compile(rnn, backend="eager", fullgraph=True)
    with torch.no_grad():
        state = compiled(x[:3])[1].detach()
        assert_close(compiled(x[3:], state)[0], rnn(x)[0][3:], **NEAR)


def test_dropout_acts_between_layers_and_in_training_only():
    rnn, x = build(dropout=0.5), torch.randn(5, 2, 3)
    first, second = rnn(x)[1], rnn(x)[1]
    assert torch.equal(first[0], second[0]) and not torch.equal(first[1], second[1])
    assert torch.equal(rnn.eval()(x)[0], rnn(x)[0])


def test_widening_keeps_the_outputs():
    rnn, x = build(reach=2048), torch.randn(20, 2, 3)
    before = rnn(x)[0]
    assert_close(rnn.widen(5000)(x)[0], before, **NEAR)
    build(reach=5000).load_state_dict(rnn.state_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rnn, x: rnn(x[..., :2]), r"\[T,B,N\] with N=3"),
        (lambda rnn, x: rnn(x, torch.zeros(1, 2, 8)), r"shape \[2, 2, 8\]"),
        (lambda rnn, x: rnn(x, nn.Parameter(torch.zeros(2, 2, 8))), "cannot be learned"),
        (lambda rnn, x: rnn(x, (x, x)), "one tensor"),
        (lambda rnn, x: rnn(x[:, :1], rnn(x)[1]), "batch of 1"),
        (lambda rnn, x: rnn(pack_sequence([x[:, 0]]), dt=torch.ones(5)), "packed"),
        (lambda rnn, x: build(stateful=True)(x, rnn(x)[1]), "its own state"),
        (lambda rnn, x: build(dropout=2), "dropout"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(build(), torch.randn(5, 2, 3))
