"""`streams`, on every kind of layer, and in the two jobs that it is for."""

import copy
from contextlib import ExitStack

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from laplace_nn import EpisodicBlock, TimelineBlock, Timescales, WorkingMemory, streams
from tests.layers.zoo import Zoo, assert_same, signal

SCALES = Timescales(4, 16, 3, 3)


def zoo():
    model = Zoo(stateful=True)
    model["attractor"].noise = 0  # which belongs to a row's place in the batch
    return model


def assert_near(outputs, expected):
    for name, y in outputs.items():
        assert (y - expected[name]).norm() <= 1e-3 * expected[name].norm(), name


@settings(max_examples=3)
@given(rows=st.lists(st.integers(0, 2), min_size=2, max_size=5))
def test_selected_rows_go_on_as_if_they_had_always_been_there(rows):
    model, expected, first, second = zoo(), zoo(), signal(3, 150), signal(len(rows))
    model(first)
    expected(first[rows])
    streams.select(model, rows)
    assert_near(model(second), expected(second))


def test_reset_some_rows_or_all_but_not_what_rows_share():
    model, first, second = zoo(), signal(), signal()
    model["reservoir"].write(first[:, 0], first[:, :2], first[:, :2, :2])
    model(first)
    continued, new = copy.deepcopy(model)(second), zoo()(second)
    streams.reset(model, torch.tensor([True, False]))
    assert_near(model(second), {k: torch.stack([new[k][0], continued[k][1]]) for k in new})
    streams.reset(model)
    assert_same(model(second[:1]), zoo()(second[:1]))
    assert model["reservoir"].readout.any()


def test_fresh_streams_nest_and_the_old_one_returns_after_an_error():
    model, other, x = zoo(), signal(5), signal()
    model(x)
    undisturbed, new = copy.deepcopy(model), zoo()
    with pytest.raises(ZeroDivisionError), streams.fresh(model), torch.inference_mode():
        assert_same(model(other), new(other))
        with streams.fresh(model):
            model(signal(1))
        assert_same(model(other), new(other))
        raise ZeroDivisionError
    assert_same(model(x), undisturbed(x))


def test_a_stream_returns_to_where_its_layer_has_moved():
    layer = WorkingMemory(SCALES, stateful=True)
    layer(signal())
    with streams.fresh(layer):
        layer.to("meta", torch.float64)
    assert (layer.state.is_meta, layer.state.dtype, len(layer.state)) == (True, torch.float64, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: streams.select(model, [0, 2]), "from 0 to 1"),
        (lambda model: streams.select(model, [-1]), "from 0 to"),
        (lambda model: streams.select(model, [True, False]), "whole numbers"),
        (lambda model: streams.select(model, [[0]]), r"shape \[B\]"),
        (lambda model: streams.reset(model, torch.ones(3) > 0), "batch size is 2"),
        (lambda model: streams.reset(model, torch.ones(2)), "boolean"),
        (lambda model: streams.reset(list(model)), "nn.Module, not list"),
    ],
)
def test_bad_arguments_change_no_layer(call, message):
    model = nn.ModuleList(WorkingMemory(SCALES, stateful=True) for _ in range(2))
    model[0](signal(3))
    model[1](signal(2))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)
    assert_same(model.state_dict(), before)


def language_model(stateful):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Embedding(5, 6),
        TimelineBlock(6, 6, SCALES, stateful=stateful),
        nn.LayerNorm(6),
        EpisodicBlock(6, 5, SCALES, SCALES, stateful=stateful, heads=1, head_size=4),
        nn.LogSoftmax(-1),
    )
    nn.init.normal_(model[1].mix.weight, std=10)  # so that the past decides
    return model


@torch.no_grad()
def test_beam_search_finds_what_rereading_every_prefix_finds():
    def search(stateful):
        model, beams, scores = language_model(stateful), torch.tensor([[1, 4, 2]]), torch.zeros(1)
        unread, orders = beams, []
        for _ in range(20):
            following = model(unread if stateful else beams)[:, -1]
            scores, best = (scores[:, None] + following).flatten().topk(3)
            rows, unread = best // 5, best[:, None] % 5
            beams = torch.cat([beams[rows], unread], 1)
            streams.select(model, rows)
            orders.append(rows.tolist())
        assert any(order != sorted(order) or len(set(order)) < 3 for order in orders[1:])
        return beams, scores

    torch.testing.assert_close(search(True), search(False))


@pytest.mark.filterwarnings("ignore")
def test_lightning_validates_at_another_batch_size_and_training_goes_on():
    import lightning

    class Learner(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.aside, self.validated = language_model(True), ExitStack(), []

        def training_step(self, tokens):
            return nn.functional.nll_loss(self.model(tokens[:, :-1]).mT, tokens[:, 1:])

        def on_validation_epoch_start(self):
            self.aside.enter_context(streams.fresh(self))

        def validation_step(self, tokens):
            self.validated.append(self.model(tokens))

        def on_validation_epoch_end(self):
            self.aside.close()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    training, validation = torch.randint(5, (4, 2, 9)), torch.randint(5, (2, 3, 9))

    def fit(**options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        learner = Learner()
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet, **options)
        batches = (torch.utils.data.DataLoader(part, None) for part in (training, validation))
        trainer.fit(learner, *batches)
        return learner

    validated = fit(val_check_interval=2)
    assert_same(validated.state_dict(), fit(limit_val_batches=0).state_dict())
    streams.reset(validated)
    whole = validated.model(torch.cat(list(validation), 1))
    torch.testing.assert_close(torch.cat(validated.validated[-2:], 1), whole)
