"""`LaplaceRNN(state="pair")`, and the rest of the call of torch's recurrent layers."""

import io

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from laplace_nn import LaplaceRNN

NEAR = {"atol": 1e-4, "rtol": 0}


def build(hidden=8, **settings):
    return LaplaceRNN(3, hidden, 2, **{"reach": 64, "key_size": 4, "state": "pair", **settings})


def learned_start(rnn, rows):
    start = nn.Parameter(torch.zeros(2, 1, 8))
    return start, (start.expand(-1, rows, -1), torch.zeros(2, rows, rnn.memory_size))


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file)


@pytest.mark.parametrize("bidirectional", [False, True])
@pytest.mark.parametrize("shape", [(5, 7, 3), (5, 3)])
def test_it_is_laid_out_as_an_lstm(bidirectional, shape):
    rnn, x = build(bidirectional=bidirectional), torch.randn(shape)
    (y, (h, c)), (like_y, (like_h, _)) = rnn(x), nn.LSTM(3, 8, 2, bidirectional=bidirectional)(x)
    assert (y.shape, h.shape, c.shape) == (
        like_y.shape,
        like_h.shape,
        (*h.shape[:-1], rnn.memory_size),
    )
    assert type(h) is type(c) is torch.Tensor
    assert torch.equal(rnn(x, hx=(0 * h, 0 * c))[0], y)
    assert rnn(x, (torch.randn_like(h), torch.randn_like(c)))[0].abs().max() < 3


def test_any_operation_on_the_rows_carries_over():
    rnn, x = build(), torch.randn(12, 2, 3)
    kept, buffer = torch.tensor([True, True, False, True])[:, None], []
    for part in through_a_file(rnn(x[:7])[1]):
        buffer.append(torch.zeros(3, 2, 4, part.shape[2]))
        buffer[-1][1] = torch.where(kept, part.repeat(1, 2, 1), 0)
    expected = torch.where(kept, *(y.repeat(1, 2, 1) for y in (rnn(x)[0][7:], rnn(x[7:])[0])))
    assert_close(rnn(x[7:].repeat(1, 2, 1), [each[1] for each in buffer])[0], expected, **NEAR)


def test_a_start_of_ones_own_steers_until_a_reset_and_is_learned():
    rnn, x = build(), torch.randn(40, 2, 3)
    start, state = learned_start(rnn, 2)
    rnn(x, state)[0][-1, :, 0].sum().backward()
    assert start.grad.all()
    start.data.normal_()
    y, reset = rnn(x, state)[0], (torch.arange(40) == 20)[:, None].expand(-1, 2)
    assert (y - rnn(x)[0])[-1].abs().max() > 0.1
    assert_close(rnn(x[9:], rnn(x[:9], state)[1])[0], y[9:], **NEAR)
    early, after = rnn(x[:30], state, reset=reset[:30])
    assert_close(torch.cat([early[20:], rnn(x[30:], after)[0]]), rnn(x[20:])[0], **NEAR)
    assert_close(rnn(pack_sequence([x[:, 0], x[:5, 1]]), state)[1][0][-1, 1], y[4, 1], **NEAR)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_chunks_give_the_gradients_of_the_whole(reentrant):
    rnn, x = build(), torch.randn(12, 2, 3, requires_grad=True)
    start, state = learned_start(rnn, 2)
    expected = torch.autograd.grad(rnn(x, state)[0][-1, :, 0].sum(), [x, start])

    def flat(chunk, h, c):
        y, (h, c) = rnn(chunk, (h, c))
        return y, h, c

    for chunk in x.split(4):
        y, *state = checkpoint(flat, chunk, *state, use_reentrant=reentrant)
    y[-1, :, 0].sum().backward()
    assert_close((x.grad, start.grad), expected, **NEAR)


@pytest.mark.parametrize("form", ["pair", "hidden"])
def test_a_compiled_layer_goes_on_from_its_own_state(form):
    rnn, x = LaplaceRNN(3, 8, reach=8, key_size=4, state=form), torch.randn(2, 2, 3)
    compiled = torch.compile(rnn, backend="aot_eager", fullgraph=True)
    state = compiled(x[:1])[1]
    state = state.detach() if form == "hidden" else tuple(part.detach() for part in state)
    assert_close(compiled(x[1:], state)[0], rnn(x)[0][1:], **NEAR)


def test_it_exports_as_it_is():
    rnn, x = build(), torch.randn(4, 2, 3)
    state = tuple(part.detach() for part in rnn(x[:3])[1])
    assert_close(
        torch.export.export(rnn, (x[3:], state)).module()(x[3:], state), rnn(x[3:], state), **NEAR
    )


@pytest.mark.parametrize("form", ["pair", "hidden"])
def test_the_other_arguments_of_a_gru(form):
    rnn = build(bias=False, dtype=torch.bfloat16, state=form)
    assert not [name for name, _ in rnn.named_parameters() if "bias" in name]
    x = torch.randn(6, 2, 3).bfloat16()
    y, state = rnn(x[3:], hx=rnn(x[:3])[1])
    assert torch.equal((state[0] if form == "pair" else state)[-1], y[-1])
    assert_close(y, rnn(x)[0][3:], atol=0.05, rtol=0)
    assert all(weight.is_meta for weight in build(device="meta").parameters())
    with pytest.warns(UserWarning, match="batch_first"):
        assert LaplaceRNN(3, 8, 1, True, 0.5).dropout == 0.5


@pytest.mark.parametrize("hidden", [1, 2])
def test_a_narrow_layer_keeps_its_input_and_older_weights_their_norm(hidden):
    rnn, x = build(hidden), torch.randn(200, 1, 3)
    assert len(rnn(x)[0].round(decimals=2).unique()) > 20
    rnn.load_state_dict({k: v for k, v in rnn.state_dict().items() if "squashes" not in k})
    (other := build(hidden)).load_state_dict(rnn.state_dict())
    assert other(x)[0].sum(-1).abs().max() < 1e-3


def test_the_default_state_goes_on_or_names_the_pair():
    rnn, x = build(state="hidden"), torch.randn(8, 2, 3, requires_grad=True)
    state, expected = rnn(x[:4])[1], rnn(x)[0][4:]
    assert_close(rnn(x[4:], through_a_file(state))[0], expected, **NEAR)
    lost = checkpoint(rnn, x[:4], use_reentrant=True)[1]
    for wrong in (learned_start(rnn, 2)[1][0].contiguous(), state.repeat(1, 1, 1), lost):
        with pytest.raises(ValueError, match='state="pair"'):
            rnn(x, wrong)
    state.detach_()
    assert torch.autograd.grad(rnn(x[4:], state)[0][..., 0].sum(), x)[0][:4].abs().max() == 0


def test_any_c_is_finite_with_events_and_keeps_the_layers_precision():
    rnn = build(events=True)
    start = torch.randn(2, 4, 8).double(), -torch.rand(2, 4, rnn.memory_size)
    y, (_, c) = rnn(torch.randn(5, 4, 3), start, dt=0.01)
    assert y.isfinite().all() and c.dtype == torch.float32


def test_a_narrow_layer_can_be_averaged_and_built_on_meta():
    rnn, x = build(1), torch.randn(5, 2, 3)
    averaged = torch.optim.swa_utils.AveragedModel(rnn, use_buffers=True)
    for _ in range(2):
        averaged.update_parameters(rnn)
    assert_close(averaged(x)[0], rnn(x)[0])
    norm = build(1, device="meta").to_empty(device="cpu").norms[0]
    norm.squashes.zero_()
    norm.reset_parameters()
    assert_close(norm(x[..., :1]), x[..., :1].tanh())


def test_a_layer_that_the_last_release_pickled_whole_still_runs():
    rnn, x, file = build(state="hidden"), torch.randn(5, 2, 3), io.BytesIO()
    wanted, size = rnn(x)[0], rnn.memory_size
    del rnn.bias, rnn.events, rnn._paired, rnn._pair
    for mixer in rnn.mixers:
        del mixer.events, mixer.gap_proj
    torch.save(rnn, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert torch.equal(loaded(x)[0], wanted) and loaded.memory_size == size
