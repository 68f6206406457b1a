"""Files that earlier releases wrote must open, and mean the same, for ever."""

import pytest
from safetensors.torch import load_file

from laplace_nn import EpisodicTimeline, InverseLaplace, WorkingMemory, hf
from laplace_nn.events import Forecaster
from tests.layers.stored import make, make_trained

LATER = make.signal(make.STEPS + 20)[:, make.STEPS :]


def assert_near(value, expected, tolerance):
    assert (value - expected).norm() < tolerance * expected.norm()


@pytest.fixture(scope="module", params=["0.1", "0.2"])
def release(request):
    return request.param


@pytest.fixture(scope="module")
def restored(release):
    layers = make.layers()
    layers.load_state_dict(load_file(make.FOLDER / f"state-dicts-{release}.safetensors"))
    return layers


def test_saved_state_dicts_continue_like_layers_that_never_stopped(restored):
    for name, fresh in make.layers().items():
        if not isinstance(fresh, InverseLaplace):  # it has no state, and loading is all
            tolerance = 2e-3 if name.startswith("compact") else 1e-4
            assert_near(restored[name](LATER), make.trained_and_fed(fresh)(LATER), tolerance)


def test_the_other_layers_answer_as_they_did_when_saved(release):
    saved, models = load_file(make.FOLDER / f"models-{release}.safetensors"), make.models()
    expected = {name: saved.pop(f"answers/{name}") for name in models}
    models.load_state_dict(saved)
    for name, answer in make.answers(models).items():
        assert_near(answer, expected[name], 1e-3)


def test_a_saved_record_of_settings_is_still_read():
    layers = make.layers()
    layers["working-cme"] = WorkingMemory(layers["working-cme"].scales, dt=0.5)
    with pytest.raises(RuntimeError, match=r"saved with dt=1\.0, and this layer has dt=0\.5"):
        layers.load_state_dict(load_file(make.FOLDER / "state-dicts-0.2.safetensors"))


def test_a_version_1_file_continues_like_an_exact_memory():
    old = EpisodicTimeline.load(make.FOLDER / "timeline-v1.safetensors")
    exact = make.trained_and_fed(make.timeline("history"))
    assert old.synapses.ndim == 5 and old.inputs.shape[1] == 2
    for _ in range(2):
        assert_near(old.recall(), exact.recall(), 2e-3)
        assert_near(old.predict(), exact.predict(), 1e-4)
        old.write(LATER)
        exact.write(LATER)


def test_signals_events_a_forecaster_and_a_hybrid_answer_as_they_did():
    folder, layers = make.FOLDER / "trained-0.3", make_trained.layers()
    layers.load_state_dict(load_file(folder / "layers.safetensors"))
    others = Forecaster.load(folder / "forecaster-v1.safetensors"), hf.load(folder / "hf-v1")
    expected = load_file(folder / "answers.safetensors")
    for name, answer in make_trained.answers(layers, *others).items():
        assert_near(answer, expected[name], 1e-3)
