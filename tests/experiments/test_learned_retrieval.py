import pytest
import torch

from laplace_nn.experiments.learned_retrieval.networks import Associative
from laplace_nn.experiments.learned_retrieval.streams import draw, render
from laplace_nn.experiments.training.learner import generator

SMALL = "experiment=learned_retrieval", "data.validation_size=100", "data.test_size=200"


@pytest.mark.parametrize("stretch", [1, 4])
def test_the_input_alone_decides_the_answer(stretch):
    """A reader that finds the cue's four successors, and takes the one nearest to `ago`."""
    random = generator("train", 0)
    streams = draw(50, 16, 0.0, random)
    for row, x in enumerate(render(streams, 4, stretch, random)):
        items, cue = x[:-1, :16], x[-1, :16]
        is_cue = (items == cue).all(1)
        onsets = (is_cue[:-1] & ~is_cue[1:]).nonzero()[:, 0] + 1
        assert len(onsets) == len(items[onsets].unique(dim=0)) == 4
        error, nearest = (len(items) - onsets - 16 * x[-1, -1].exp()).abs().min(0)
        assert error < 1e-3
        torch.testing.assert_close(
            items[onsets[nearest]] / 4, streams.items[row, streams.answer[row]]
        )
        assert streams.candidates[row, streams.answer[row]]
        assert streams.candidates[row].sum() == len(items.unique(dim=0)) - 1


def test_the_associative_baseline_knows_no_age():
    working = {"tau_min": 2, "tau_max": 2, "n_taus": 1}
    network, x = Associative(3, 3, working), torch.zeros(2, 100, 3)
    x[0, 10:12] = x[1, 70:72] = torch.randn(2, 3)
    x[:, -1, 0] = 1
    early, late = network(x)
    assert early.norm() > 1e-3
    torch.testing.assert_close(early, late, rtol=1e-4, atol=0)


def test_the_episodic_block_learns_to_tell_the_episodes_apart(run):
    results = run(*SMALL, "training.epochs=2", "training.learning_rate=0.01")
    assert min(results["test"].values()) > 0.5  # without a pointer, 0.25 is the most


@pytest.mark.parametrize(
    "model", ["episodic", "associative", "gru", "transformer", "mixer", "mamba2"]
)
def test_every_model_runs_at_about_the_same_size(run, model):
    short = "training.epochs=1", "training.steps_per_epoch=2", "training.batch_size=4"
    results = run(*SMALL, f"model={model}", *short, "data.validation_size=4", "data.test_size=4")
    size = 36_000 if model in ("mixer", "mamba2") else 21_000
    assert results["parameters"] == pytest.approx(size, rel=0.07)
    assert list(results["test"]) == ["1x", "2x", "4x"]
