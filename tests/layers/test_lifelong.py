"""Bounded storage, and retrieval by content."""

import math

import pytest
import torch
from torch.nn import functional

from laplace_nn import EpisodicTimeline, Timescales
from tests.truth import figure_6_input, relative_error

WORKING, EPISODIC = Timescales(12, 143, 16), Timescales(60, 955, 20, g=1)


def size(memory):
    return sum(value.untyped_storage().nbytes() for value in memory.buffers())


def scenes(steps, features, length=30):
    """Unit vectors that hold for `length` steps each, with a little noise."""
    shots = torch.randn(1, steps // length + 1, features).repeat_interleave(length, 1)[:, :steps]
    return functional.normalize(shots + 0.1 * torch.randn(1, steps, features), dim=-1)


STREAMS = {
    "noise": lambda: torch.randn(1, 4000, 8),
    "scenes": lambda: scenes(4000, 8),
    "uncentred": lambda: 3 + torch.randn(1, 4000, 8),
    "sparse": lambda: (torch.rand(1, 4000, 8) < 0.004).float(),
}


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("stream", STREAMS)
def test_compact_is_within_its_tolerance(stream, tolerance):
    x = STREAMS[stream]()
    exact = EpisodicTimeline(8, WORKING, EPISODIC, storage="history")
    exact.write(x.double())
    memory = EpisodicTimeline(8, WORKING, EPISODIC, storage="compact", tolerance=tolerance)
    for part in x.split(250, 1):
        memory.write(part)
    assert memory.inputs.shape[1] == 0
    assert relative_error(memory.recall(), exact.recall()) < tolerance
    assert relative_error(memory.predict(), exact.predict()) < 1e-5


def test_one_long_write_is_within_the_tolerance_at_every_pointer():
    x, day = scenes(20_000, 6), Timescales(60, 20_000, 20, g=1)
    exact, memory = (EpisodicTimeline(6, WORKING, day, storage=s) for s in ("history", "compact"))
    exact.write(x.double())
    memory.write(x)
    assert max(map(relative_error, memory.recall()[0], exact.recall()[0])) < 1e-3


@pytest.mark.parametrize("storage", ["auto", "compact"])
def test_the_papers_size_stays_under_512_mb(storage):
    """At its fullest: `auto` just before its first fold, and `compact` just before a later one."""
    memory = EpisodicTimeline(512, WORKING, EPISODIC, storage=storage).to("meta")
    most = int(memory.store.most_waiting(memory._contents()))
    if storage == "compact":
        memory.write(torch.empty(1, most + 1, 512, device="meta"))
    memory.write(torch.empty(1, most, 512, device="meta"))
    assert 300e6 < size(memory) < 512e6


def test_auto_is_exact_until_it_folds_and_then_stops_growing():
    exact, memory = (EpisodicTimeline(3, WORKING, EPISODIC, storage=s) for s in ("history", "auto"))
    sizes = []
    for step in range(60):
        x = torch.randn(1, 100, 3)
        exact.write(x)
        memory.write(x)
        sizes.append(size(memory))
        if step == 5:
            assert torch.equal(memory.recall(), exact.recall())
    assert max(sizes[30:]) <= max(sizes[:30])
    assert size(exact) > size(memory)
    assert relative_error(memory.recall(), exact.recall().double()) < 1e-3


def test_one_frame_writes_do_not_copy_the_history_each_time():
    memory, moves = EpisodicTimeline(2, WORKING, EPISODIC, storage="history"), 0
    x = torch.randn(1, 1000, 2)
    for step in x.split(1, 1):
        before = memory.inputs
        memory.write(step)
        moves += memory.inputs.data_ptr() != before.data_ptr()
    assert moves < 20
    assert torch.equal(memory.inputs, x)


def peaks(scores, taus):
    """The ages of the local maxima."""
    padded = functional.pad(scores, (1, 1))
    return taus[(scores > 0.5) & (scores > padded[:-2]) & (scores >= padded[2:])]


def units_apart(age, other, scales):
    return abs(math.log(age / other)) / math.log(scales.taus[1] / scales.taus[0])


@pytest.fixture(params=["history", "dense", "compact", "auto"])
def figure_6(request):
    episodic = Timescales(10, 360_000, 200, 12, g=1)
    memory = EpisodicTimeline(6, Timescales(5, 300, 4, 4), episodic, storage=request.param)
    if request.param == "dense":
        memory.store.most_waiting = lambda _: 500  # or it would hold so short a stream as it is
    memory.write(functional.pad(figure_6_input(), (0, 1)))
    assert (memory.inputs.shape[1] == 0) == (request.param in ("dense", "compact"))
    return memory


def test_locate_on_figure_6(figure_6):
    scales, items = figure_6.episodic, torch.eye(6)[:, None]
    for feature, start in {1: 80, 2: 120, 3: 481, 4: 522}.items():
        scores = figure_6.locate(items[feature])[0]
        assert units_apart(scales.taus[scores.argmax()], 855 - start, scales) <= 1
        assert scores.max() > 0.99
    greens = peaks(figure_6.locate(items[0])[0], scales.taus)
    assert greens.tolist() == pytest.approx([10, 415, 815], rel=0.06)
    assert not figure_6.locate(items[5]).any()
    assert not figure_6.locate(torch.zeros(1, 6)).any()


def test_a_clip_finds_the_episode_that_holds_all_of_it(figure_6):
    green_then_red = functional.pad(figure_6_input()[:, 35:95], (0, 1))
    best = figure_6.episodic.taus[figure_6.locate(green_then_red).argmax()]
    assert units_apart(best, 795, figure_6.episodic) <= 1


def test_two_step_recall(figure_6):
    items = torch.eye(6)[:, None]
    for landmark, (expected, other) in {2: (1, 3), 4: (3, 1)}.items():
        answer = figure_6.recall_like(items[landmark], deltas=20)[0, 0]
        assert answer[expected] > 3 * answer[other]
    with pytest.raises(ValueError, match="no match"):
        figure_6.recall_like(items[5])


def test_rows_are_located_apart():
    x = torch.zeros(2, 900, 2)
    x[0, 100, 0] = x[1, 800, 0] = 1
    memory = EpisodicTimeline(2, WORKING, EPISODIC)
    memory.write(x + 1e-3 * torch.tensor([0, 1]))
    landmark = torch.tensor([[1.0, 0]] * 2)
    both = memory.recall([799, 99])
    torch.testing.assert_close(memory.recall_like(landmark), torch.stack([both[0, 0], both[1, 1]]))


def test_locate_outlives_many_merges():
    """300 scenes, a pause and padding, in a summary a tenth as long."""
    x, scales = scenes(30_000, 64, length=100), Timescales(60, 40_000, 40, g=1)
    memory = EpisodicTimeline(64, Timescales(12, 143, 4), scales, storage="compact")
    memory.write(x[:, :15_000])
    memory.wait(5000)
    memory.write(x[:, :3000], dt=0)
    memory.write(x[:, 15_000:])
    assert memory.moments().vectors.shape[1] < 3000
    assert memory.moments().duration.sum() == 35_000
    for step in range(50, 29_000, 1300):
        age = 30_000 - step + 5000 * (step < 15_000)
        scores = memory.locate(x[:, step])[0]
        assert units_apart(scales.taus[scores.argmax()], age, scales) <= 1
        assert scores.max() > 0.95
    assert not memory.locate(torch.randn(1, 64)).any()


@pytest.mark.parametrize(
    ("cue", "threshold", "message"),
    [
        (torch.ones(1, 3), 0.5, "N=2"),
        (torch.ones(2), 0.5, "shape"),
        (torch.ones(1, 2), 2, "between"),
    ],
)
def test_bad_cues(cue, threshold, message):
    memory = EpisodicTimeline(2, WORKING, EPISODIC)
    memory.write(torch.ones(1, 5, 2))
    with pytest.raises(ValueError, match=message):
        memory.locate(cue, threshold)


def test_what_is_older_than_the_timeline_is_no_match():
    memory, item = EpisodicTimeline(2, WORKING, EPISODIC), torch.tensor([[1.0, 0]])
    memory.write(item[:, None])
    memory.wait(1400)
    assert memory.locate(item).any()
    memory.wait(100)
    assert not memory.locate(item).any()


def test_a_basis_is_loaded_only_with_its_synapses_and_only_if_it_fits():
    other = EpisodicTimeline(2, WORKING, Timescales(60, 5000, 20, g=1), storage="compact")
    memory = EpisodicTimeline(2, WORKING, EPISODIC)
    own = memory.basis.clone()

    def as_released():  # without a record of the timescales, which would be refused first
        return {k: v for k, v in other.state_dict().items() if "_extra_state" not in k}

    memory.load_state_dict(as_released())
    other.write(torch.randn(1, 300, 2))
    with pytest.raises(RuntimeError, match="other episodic timescales"):
        memory.load_state_dict(as_released())
    assert torch.equal(memory.basis, own)

    finer = EpisodicTimeline(2, WORKING, EPISODIC, storage="compact", tolerance=1e-5)
    finer.write(torch.randn(1, 300, 2))
    memory.load_state_dict(finer.state_dict())
    assert torch.equal(memory.recall(), finer.recall())


@pytest.mark.parametrize("storage", ["auto", "dense", "compact"])
def test_a_history_loads_into_any_storage(storage):
    exact, memory = (
        EpisodicTimeline(2, WORKING, EPISODIC, storage=s) for s in ("history", storage)
    )
    exact.write(torch.randn(1, 900, 2))
    memory.load_state_dict(exact.state_dict())
    for layer in (exact, memory):
        layer.write(torch.ones(1, 5, 2))
    assert relative_error(memory.recall(), exact.recall().double()) < 1e-3


def test_a_state_dict_holds_no_spare_room_and_no_forgotten_steps():
    memory = EpisodicTimeline(2, WORKING, EPISODIC, storage="history")
    for row in (0, 1, 0):
        memory.write(torch.randn(2, 10, 2))
        memory.reset(torch.arange(2) == row)
    memory.write(torch.randn(2, 1, 2))
    assert memory.state_dict()["inputs"].untyped_storage().nbytes() == 2 * 11 * 2 * 4


def test_faint_noise_does_not_crowd_out_an_event():
    x = functional.pad(0.05 * torch.randn(1, 3000, 4), (4, 0))
    x[0, 2200] = torch.eye(8)[0]
    memory = EpisodicTimeline(8, Timescales(5, 40, 6), EPISODIC, storage="compact")
    memory.write(x)
    assert memory.locate(x[:, 2200]).max() > 0.9
