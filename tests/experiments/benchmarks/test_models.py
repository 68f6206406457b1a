import math

import pytest
import torch
from hydra.utils import instantiate

from laplace_nn.experiments.benchmarks.peers import Attention
from laplace_nn.experiments.benchmarks.recipe import pace
from laplace_nn.experiments.launch import compose

SIZES = {
    "shakespeare": {"vocabulary": 65},
    "induction": {"vocabulary": 16},
    "event_mnist": {"features": 1, "classes": 10},
    "physionet": {"features": 332, "classes": 1},
}
MODELS = {
    name: {
        model: {key: value for key, value in settings.items() if key != "learning_rate"}
        for model, settings in compose(f"experiment={name}").models.items()
        if "mixer" in settings and model != "scale_invariant"
    }
    for name in SIZES
}


def network(experiment, model):
    return instantiate(MODELS[experiment][model], _convert_="all", **SIZES[experiment]).eval()


@pytest.mark.parametrize("experiment", SIZES)
def test_the_models_of_a_benchmark_have_about_the_same_size(experiment):
    networks = [network(experiment, model) for model in MODELS[experiment]]
    # The reading of the gaps is a table, of which an event uses a few rows. Docs give its size.
    counts = [
        sum(weight.numel() for name, weight in each.named_parameters() if "gap_proj" not in name)
        for each in networks
    ]
    assert max(counts) < min(860_000, 1.1 * min(counts))


@pytest.mark.parametrize("model", MODELS["shakespeare"])
def test_no_model_sees_the_character_that_it_must_predict(model):
    tokens = torch.randint(64, (1, 40)).repeat(2, 1)
    tokens[1, 20] += 1
    change = network("shakespeare", model)(tokens).diff(dim=0)[0].abs().amax(1)
    assert change[:20].max() < 1e-6 < change[20:23].min()


@pytest.mark.parametrize("model", MODELS["induction"])
def test_reading_in_pieces_changes_nothing(model):
    if model.startswith("mamba2"):
        pytest.importorskip("transformers", "5.13")
    tokens, reader = torch.randint(16, (2, 101)), network("induction", model)
    with torch.no_grad():
        torch.testing.assert_close(
            reader.last(tokens, 33), reader(tokens)[:, -1], atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("model", MODELS["event_mnist"])
def test_the_gaps_reach_the_answer_and_the_padding_does_not(model):
    x, dt = torch.randn(1, 12, 1), torch.randint(1, 30, (1, 12)).float()
    dt[:, 7:] = 0
    classify = network("event_mnist", model)
    torch.testing.assert_close(classify(x, dt), classify(x[:, :7], dt[:, :7]), atol=1e-4, rtol=0)
    assert (classify(x, dt) - classify(x, dt * torch.linspace(1, 2, 12))).abs().max() > 1e-2
    if "duration" not in MODELS["event_mnist"][model]:
        assert (classify(x, dt) - classify(x, 2 * dt)).abs().max() > 1e-2


@pytest.mark.parametrize("clock", [0.25, 4])
@pytest.mark.parametrize("model", ["scale_invariant", "mixer_retimed", "lstm_retimed"])
def test_a_model_for_any_clock_ignores_the_clock_and_not_the_rhythm(model, clock):
    settings = dict(compose("experiment=event_mnist").models[model])
    del settings["learning_rate"]
    classify = instantiate(settings, _convert_="all", **SIZES["event_mnist"])
    x, dt = (-1.0) ** torch.arange(6).view(1, 6, 1), torch.tensor([[12.0, 40, 20, 12, 14, 30]])
    faster, backwards = (
        (classify(x, gaps) - classify(x, dt)).abs().max() for gaps in (clock * dt, dt.flip(1))
    )
    assert faster < 0.01 * backwards


def test_attention_knows_the_gaps_and_not_the_start():
    attend, x, dt = Attention(16, 2, 8), torch.randn(1, 5, 16), torch.ones(1, 5)
    later, apart = dt.clone(), dt.clone()
    later[0, 0] = apart[0, 2] = 9
    torch.testing.assert_close(attend(x, later), attend(x))
    assert (attend(x, apart) - attend(x)).abs().max() > 1e-3


def test_the_schedule_is_nanogpts():
    rates = [1e-3 * pace(step, 2000, 0.1) for step in (0, 99, 100, 1050, 2000)]
    assert all(map(math.isclose, rates, [1e-5, 1e-3, 1e-3, 5.5e-4, 1e-4]))
