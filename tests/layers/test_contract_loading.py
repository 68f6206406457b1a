"""Constants, weights and state come through every loader and wrapper, or are refused by name."""

import copy
import io
from dataclasses import replace

import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import load, load_file, save, save_file
from torch import distributed, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import laplace_nn
from laplace_nn import EdgeBumpAttractor, LaplaceFuture, ReservoirMemory, Timescales, streams
from tests.layers.zoo import Zoo, assert_same, signal

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
SCALES = Timescales(4, 64, 5, 3)


def as_released(state):
    return {key: value for key, value in state.items() if not key.endswith("_extra_state")}


@pytest.fixture(scope="module")
def pretrained():
    """A Transformers model around the zoo."""
    from transformers import PretrainedConfig, PreTrainedModel

    class Model(PreTrainedModel):
        config_class = PretrainedConfig

        def __init__(self, config=None):
            super().__init__(config or PretrainedConfig())
            self.zoo, self.head = Zoo(stateful=True), nn.Linear(100, 1)
            self.post_init()

    return Model


def rewrite(folder, change):
    file = folder / "model.safetensors"
    save_file(change(load_file(file)), file, {"format": "pt"})


@pytest.mark.parametrize("change", [dict, as_released])
def test_from_pretrained(pretrained, tmp_path, change):
    model, x = pretrained(), signal()
    model.zoo.trained()
    model.save_pretrained(tmp_path)
    rewrite(tmp_path, change)
    loaded = pretrained.from_pretrained(tmp_path)
    assert_same(loaded.zoo["working-post"].taus, model.zoo["working-post"].taus)  # before any input
    for _ in range(2):
        assert_same(loaded.zoo(x), model.zoo(x))


def test_from_pretrained_in_half_precision_and_with_other_settings(pretrained, tmp_path):
    model, x = pretrained(), signal().bfloat16()
    model.save_pretrained(tmp_path)
    loaded = pretrained.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert_same(loaded.zoo(x), model.bfloat16().zoo(x))
    other = laplace_nn.WorkingMemory(SCALES).state_dict()
    rewrite(tmp_path, lambda state: state | {f"zoo.working-post.{k}": v for k, v in other.items()})
    with pytest.raises(RuntimeError, match="saved with tau_max=64"):
        pretrained.from_pretrained(tmp_path)


def test_from_pretrained_refuses_a_stream_and_takes_a_model_saved_without(pretrained, tmp_path):
    model, x = pretrained(), signal()
    first = model.zoo(x)
    with pytest.warns(UserWarning, match="holds a stream"):
        model.save_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match="ignore_mismatched_sizes"):
        pretrained.from_pretrained(tmp_path)
    assert_same(pretrained.from_pretrained(tmp_path, ignore_mismatched_sizes=True).zoo(x), first)
    with streams.fresh(model):
        model.save_pretrained(tmp_path)
    assert_same(pretrained.from_pretrained(tmp_path).zoo(x), first)


def test_post_init_leaves_the_layers_their_own_initialisation(pretrained):
    model = pretrained()
    assert_same(model.zoo.state_dict(), Zoo().state_dict())
    assert model.head.weight.std() < 0.03  # and the rest of the model gets that of Transformers


def test_layers_that_a_checkpoint_lacks_get_their_own_initialisation(pretrained, tmp_path):
    model, kept = pretrained(), "zoo.episodic-block-post.centre.weight"
    model.save_pretrained(tmp_path)
    rewrite(tmp_path, lambda state: {kept: state[kept]})
    loaded, x = pretrained.from_pretrained(tmp_path), signal()
    block = loaded.zoo["episodic-block-post"]
    assert_same(loaded.get_parameter(kept), model.get_parameter(kept))
    assert_same(block.query.weight, block.key.weight)
    for name, weight in loaded.zoo.named_parameters():  # none is memory that was never filled
        assert weight.norm() < 3 * model.zoo.get_parameter(name).norm() + 1, name
    outputs, expected = loaded.zoo(x), model.zoo(x)
    for name, layer in loaded.zoo.items():
        if list(layer.parameters()):
            assert outputs[name].isfinite().all() and outputs[name].any()
        else:
            assert_same(outputs[name], expected[name])


@pytest.mark.parametrize("change", [dict, as_released])
def test_built_on_meta_and_assigned_in_mid_stream(change):
    model, x = Zoo(stateful=True).trained(), signal()
    model(x)
    with torch.device("meta"):
        loaded = Zoo(stateful=True)
    loaded.load_state_dict(change(copy.deepcopy(model.state_dict())), assign=True)
    assert_same(loaded["compact-post"].recall(), model["compact-post"].recall())
    assert_same(loaded(x), model(x))


def test_building_with_half_precision_as_the_default():
    """As Transformers does for `from_config(dtype=...)`."""
    x, expected = signal().bfloat16(), Zoo().bfloat16()
    torch.set_default_dtype(torch.bfloat16)
    try:
        model = Zoo()
    finally:
        torch.set_default_dtype(torch.float32)
    model.load_state_dict(expected.state_dict())
    assert_same(model(x), expected(x))


def test_a_model_on_meta_serves_functional_call():
    model, x = Zoo().trained(), signal()
    tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    shell = copy.deepcopy(model).to("meta")
    assert_same(torch.func.functional_call(shell, tensors, x), model(x))


def test_accelerate_loads_into_empty_weights(tmp_path):
    from accelerate import load_checkpoint_in_model

    model, x, file = Zoo().trained(), signal(), tmp_path / "model.safetensors"
    save_file(model.state_dict(), file, {"format": "pt"})
    loaded = Zoo().to("meta")
    load_checkpoint_in_model(loaded, str(file), device_map={"": "cpu"})
    assert_same(loaded(x), model(x))


@pytest.fixture
def one_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed.init_process_group("gloo", f"file://{tmp_path / 'store'}", rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore:.*(NO_SHARD|FSDP)")
def test_fsdp_may_cast_the_buffers(one_rank):
    from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecision

    def wrap(model):
        casts = MixedPrecision(buffer_dtype=torch.bfloat16)
        return FullyShardedDataParallel(model, device_id=torch.device("cpu"), mixed_precision=casts)

    plain, x = Zoo(stateful=True), signal()
    wrapped = wrap(Zoo(stateful=True))
    with torch.no_grad():
        for _ in range(2):
            assert_same(wrapped(x), plain(x))
        assert_same(wrapped.state_dict()["compact-post.basis"], plain["compact-post"].basis)
        with pytest.raises(RuntimeError, match="Wrap the model before its first input"):
            wrap(plain)(x)


@pytest.mark.parametrize("in_place", [True, False])
def test_a_distributed_checkpoint_resumes_in_mid_stream(tmp_path, in_place):
    model, loaded, x = Zoo(stateful=True).trained(), Zoo(stateful=True), signal()
    model(signal(steps=150))
    dcp.save(model.state_dict(), checkpoint_id=tmp_path)
    state = loaded.state_dict()
    dcp.load(state, checkpoint_id=tmp_path)
    if not in_place:
        loaded.load_state_dict(state)
    assert_same(loaded.state_dict(), model.state_dict())
    assert_same(loaded(x), model(x))


def test_one_ranks_stream_is_not_handed_to_many(tmp_path, monkeypatch):
    model = laplace_nn.WorkingMemory(SCALES, stateful=True)
    model(signal())
    dcp.save(model.state_dict(), checkpoint_id=tmp_path / "with")
    with streams.fresh(model):
        dcp.save(model.state_dict(), checkpoint_id=tmp_path / "without")
        monkeypatch.setattr("laplace_nn.integrations.distributed_checkpoint._ranks", lambda: 2)
        dcp.load(model.state_dict(), checkpoint_id=tmp_path / "without")
        with pytest.raises(dcp.CheckpointException, match=r"streams\.fresh"):
            dcp.load(model.state_dict(), checkpoint_id=tmp_path / "with")


def test_an_empty_state_is_saved_and_copied_as_plain_tensors():
    state, file = Zoo().state_dict(), io.BytesIO()
    torch.save(state, file)
    pickled = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for other in (pickled, copy.deepcopy(state), load(save(state))):
        assert {type(value) for value in other.values()} == {torch.Tensor}
        assert {k: v.size() for k, v in other.items()} == {k: v.size() for k, v in state.items()}


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_follows_a_stream_of_changing_size(use_buffers):
    model = Zoo(stateful=True)
    average = AveragedModel(model, None, None, get_ema_multi_avg_fn(0.5), use_buffers)
    average = copy.deepcopy(average)
    for batch in (2, 1, 3):
        streams.reset(model)
        model(signal(batch))
        average.update_parameters(model)
    x = signal(3)
    assert_same(average(x), model(x))
    assert average.n_averaged == 3


TIMED = {
    "WorkingMemory": lambda scales, dt: (scales, dt),
    "LaplaceEncoder": lambda scales, dt: (scales, dt),
    "AssociativeMemory": lambda scales, dt: (3, scales, dt),
    "EpisodicTimeline": lambda scales, dt: (3, SCALES, scales, dt),
    "LaplaceFuture": lambda scales, dt: (3, scales, dt),
    "TimelineBlock": lambda scales, dt: (3, 3, scales, dt),
    "ScaleInvariantBlock": lambda scales, dt: (3, 3, replace(scales, n_taus=7), dt),
    "EpisodicBlock": lambda scales, dt: (3, 3, scales, SCALES, dt),
}


@pytest.mark.parametrize("name", TIMED)
@pytest.mark.parametrize("other", [{"tau_max": 65}, {"order": 2}, {"g": 1}, {"dt": 0.5}], ids=str)
def test_other_settings_are_refused_by_name_and_nothing_loads(name, other):
    def build(dt=1, **changes):
        return getattr(laplace_nn, name)(*TIMED[name](replace(SCALES, **changes), dt))

    layer, saved = build(), load(save(build(**other).state_dict()))
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(RuntimeError, match=f"saved with [^=]*{next(iter(other))}"):
        layer.load_state_dict(saved, strict=False)
    assert_same(layer.state_dict(), before)
    if name != "EpisodicTimeline":  # whose basis has a size of its own
        layer.load_state_dict(as_released(saved))


@pytest.mark.parametrize(
    ("build", "other"),
    [
        (lambda **kw: LaplaceFuture(3, SCALES, **kw), {"resolution": 2.0}),
        (lambda **kw: laplace_nn.LaplaceMixer(4, **kw), {"dt": 0.5}),
        (lambda **kw: laplace_nn.LaplaceRNN(4, 4, **kw), {"dt": 0.5}),
        (EdgeBumpAttractor, {"start": 50.0}),
        (EdgeBumpAttractor, {"dt": 0.2}),
        (lambda **kw: ReservoirMemory(2, n_neurons=10, **kw), {"dt": 0.2}),
        (lambda g=0: laplace_nn.InverseLaplace(replace(SCALES, g=g)), {"g": 1.0}),
    ],
)
def test_the_settings_of_single_layers_are_recorded(build, other):
    ((name, value),) = other.items()
    with pytest.raises(RuntimeError, match=f"saved with {name}={value}"):
        build().load_state_dict(build(**other).state_dict())


def test_scale_invariant_weights_load_at_any_range_but_a_stream_does_not():
    def build(scales):
        return laplace_nn.ScaleInvariantBlock(3, 3, scales, stateful=True, kernel_size=2)

    block, slower = build(SCALES), build(replace(SCALES, tau_min=8, tau_max=128))
    for other in (slower, build(SCALES).widen(tau_max=1000)):
        other.load_state_dict(block.state_dict())
        assert_same(other.filters.weight, block.filters.weight)
    block(signal())
    with pytest.raises(RuntimeError, match="saved with tau_min=4"):
        slower.load_state_dict(block.state_dict())


def test_the_record_survives_casting_and_averaging_a_state_dict():
    model = Zoo()
    state = model.state_dict()
    model.load_state_dict({key: 0.999 * value + 0.001 * value for key, value in state.items()})
    halved = {key: value.bfloat16() for key, value in state.items()}
    model.load_state_dict(halved)
    with pytest.raises(RuntimeError, match="saved with tau_max=16"):
        nn.ModuleDict({"working-post": laplace_nn.WorkingMemory(SCALES)}).load_state_dict(halved)
