"""Recall and prediction against the paper's algorithms and figures."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from laplace_nn import AssociativeMemory, EpisodicTimeline, Timescales
from tests.truth import LiteralTimeline, convolve, equation_4, figure_6_input, relative_error

WORKING, EPISODIC = Timescales(4, 16, 3, 4), Timescales(10, 90, 3, 5, g=1)
STORAGES = ["history", "dense", "compact", "auto"]
each_storage = pytest.mark.parametrize("storage", STORAGES)


def filled(x, storage="history", chunk=17, working=WORKING, episodic=EPISODIC, **settings):
    memory = EpisodicTimeline(x.shape[2], working, episodic, storage=storage, **settings)
    for part in x.split(chunk, 1):
        memory.write(part)
    return memory


@pytest.fixture(scope="module")
def literal():
    x = torch.randn(1, 90, 2, generator=torch.Generator().manual_seed(1))
    model, deltas = LiteralTimeline(2, WORKING, EPISODIC, dt=0.5), [0, 1.5, 11]
    for f in x[0].tolist():
        model.time_step_update(f)
    recall = [[model.predict_from_episode(unit, delta) for delta in deltas] for unit in range(3)]
    predict = [model.predict_future(delta) for delta in deltas]
    return x, deltas, *(torch.tensor([p], dtype=torch.float64) for p in (recall, predict))


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 2e-6), (torch.float64, 1e-12)])
@pytest.mark.parametrize("storage", ["history", "dense"])
def test_algorithms_1_and_2(literal, storage, dtype, limit):
    x, deltas, recall, predict = literal
    memory = filled(x.to(dtype), storage, dt=0.5)
    assert (memory.inputs.shape[1] < 10) == (storage == "dense")
    assert relative_error(memory.recall(deltas=deltas), recall) < limit
    assert relative_error(memory.predict(deltas), predict) < limit


def test_associative_memory_is_algorithms_1_and_2(literal):
    x, deltas, _, predict = literal
    memory = AssociativeMemory(2, WORKING, dt=0.5)
    for part in x.split(17, 1):
        memory.write(part)
    assert relative_error(memory.predict(deltas), predict) < 2e-6


@each_storage
def test_figure_6(storage):
    working, episodic = Timescales(5, 300, 50, 16), Timescales(10, 360_000, 200, 12, g=1)
    memory = EpisodicTimeline(5, working, episodic, storage=storage)
    if storage == "dense":  # it would hold so short a stream as it is
        memory.store.most_waiting = lambda _: 500
    for part in figure_6_input().split(300, 1):
        memory.write(part)
    predicted = memory.predict(range(200))[0]
    first, second = memory.recall([715, 308], range(200))[0]
    table = [
        [11.104, 8.8035, 2.2669, 8.3996, 2.1595],
        [5.6323, 11.615, 3.0976, 1.4729, 0.18625],
        [2.8983, 0.0096749, 0.0062985, 9.0412, 2.8539],
    ]
    peaks = torch.stack([predicted, first, second]).amax(1)
    torch.testing.assert_close(peaks, torch.tensor(table), rtol=1e-4, atol=0)
    assert predicted.argmax(0).tolist() in ([0, 20, 56, 21, 58], [0, 21, 56, 21, 58])


@each_storage
@given(data=st.data())
def test_recall_is_the_defining_sum_for_any_gaps_mask_and_split(storage, data):
    gaps = data.draw(st.lists(st.sampled_from([0, 0.4, 1, 1, 6]), max_size=60))
    gaps = torch.tensor([[1, 3, *gaps, 2], [2, 3, *gaps[::-1], 1]], dtype=torch.float64)
    x = torch.rand(*gaps.shape, 3)
    mask = data.draw(st.sampled_from([None, torch.ones(3, 3).triu().bool()]))
    memory = EpisodicTimeline(3, WORKING, EPISODIC, storage=storage, mask=mask)
    cuts = sorted(data.draw(st.lists(st.integers(0, gaps.shape[1]), max_size=5)))
    for part, dt in zip(x.tensor_split(cuts, 1), gaps.tensor_split(cuts, 1), strict=True):
        memory.write(part, dt)

    ages = gaps.sum(1, keepdim=True) - gaps.cumsum(1)
    contexts = convolve(x, gaps, lambda age: equation_4(age, WORKING))
    pulses = x * gaps[..., None]
    query = torch.einsum("btl,bti->bil", equation_4(ages + 3, WORKING), pulses)
    allowed = torch.ones(3, 3) if mask is None else mask
    terms = torch.einsum("btn,ni,btil,bil->btn", pulses, allowed.double(), contexts, query)
    truth = torch.einsum("bta,btn->ban", equation_4(ages, EPISODIC), terms)
    error = (memory.recall(deltas=3)[:, :, 0] - truth).norm()
    assert error <= (1e-3 * terms.norm() if storage == "compact" else 1e-5 * truth.norm() + 1e-9)
    assert relative_error(memory.predict(3)[:, 0], terms.sum(1)) < 1e-5


@pytest.mark.parametrize(
    ("method", "order"), [("post", 8), ("cme", 7), ("stehfest", 8), ("finite_difference", 3)]
)
def test_storages_agree_for_every_method(method, order):
    scales = {
        "working": Timescales(8, 30, 4, order, method),
        "episodic": Timescales(30, 300, 6, order, method, g=1),
    }
    x = torch.randn(2, 700, 3)
    contexts = convolve(x, torch.ones(2, 700), scales["working"].kernel)
    weights = scales["episodic"].kernel(torch.arange(699, -1, -1))
    truth = torch.einsum("ta,btil,bil,btn->ban", weights, contexts, contexts[:, -1], x.double())
    for storage, limit in {"history": 1e-5, "dense": 1e-5, "compact": 1e-3}.items():
        assert (
            relative_error(filled(x, storage, 90, **scales).recall(deltas=0)[:, :, 0], truth)
            < limit
        )


def test_results_do_not_depend_on_the_frame_rate():
    def recall(dt):
        time = torch.arange(dt, 120 + dt / 2, dt)[None, :, None]
        return filled((time / torch.tensor([3.0, 7.0])).sin(), chunk=999, dt=dt).recall()

    assert relative_error(recall(0.05), recall(0.025).double()) < 0.01


@each_storage
def test_pointers_cues_and_defaults(storage):
    x = torch.randn(2, 100, 3)
    memory = filled(x, storage)
    before = {name: value.clone() for name, value in memory.state_dict().items()}
    everything = memory.recall()
    assert everything.shape == (2, 3, 3, 3)
    torch.testing.assert_close(everything, memory.recall(EPISODIC.taus, WORKING.taus))
    # The units are at 10, 30 and 90: 17 and 18 lie either side of the middle, on the log axis.
    torch.testing.assert_close(memory.recall([17, 18, 100]), everything)
    torch.testing.assert_close(memory.recall(30), everything[:, 1:2])
    torch.testing.assert_close(memory.recall(cue=x), everything)
    torch.testing.assert_close(memory.predict(cue=2 * x), 2 * memory.predict())
    torch.testing.assert_close(memory.state_dict(), before, rtol=0, atol=0)
    assert relative_error(memory(x), everything.double()) < 1e-3


def test_waiting_is_silence():
    x = torch.randn(2, 40, 3)
    memory = filled(x)
    memory.wait(25)
    torch.testing.assert_close(memory.recall(), filled(torch.cat([x, 0 * x[:, :25]], 1)).recall())


def test_a_graph_through_the_cue_survives_later_writes():
    memory, cue = filled(torch.randn(1, 40, 3), chunk=4), torch.randn(1, 9, 3, requires_grad=True)
    (expected,) = torch.autograd.grad(memory.recall(cue=cue).sum(), cue)
    total = memory.recall(cue=cue).sum()
    memory.write(torch.randn(1, 1, 3))
    torch.testing.assert_close(torch.autograd.grad(total, cue)[0], expected)


def test_what_follows_and_what_precedes():
    memory, x = AssociativeMemory(3, WORKING), torch.zeros(1, 30, 3)
    x[0, 2, 0] = x[0, 12, 1] = 1
    memory.write(x)
    lag = equation_4(torch.tensor(10), WORKING).float()
    torch.testing.assert_close(memory.follows(x[:, 2]), x[:, 12, :, None] * lag)
    torch.testing.assert_close(memory.precedes(x[:, 12]), x[:, 2, :, None] * lag)
    assert not memory.precedes(x[:, 2]).any()


def test_the_mask_is_target_by_source():
    mask, x = torch.tensor([[True, False], [True, True]]), torch.rand(1, 30, 2)
    memory = AssociativeMemory(2, WORKING, mask=mask)
    memory.write(x)
    assert torch.equal(memory.synapses[0].ne(0).all(-1), mask)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.recall(ago=1000), "runs from 10 to 90"),
        (lambda m: m.recall(ago=[30, 1]), "runs from 10 to 90"),
        (lambda m: m.recall(ago=float("nan")), "ago must be finite"),
        (lambda m: m.recall(ago=[[30]]), "flat"),
        (lambda m: m.recall(deltas=-1), "deltas must be finite and not negative"),
        (lambda m: m.recall(deltas=[]), "non-empty"),
        (lambda m: m.predict(cue=torch.ones(1, 5, 3)), "B=2, N=3"),
        (lambda m: m.predict(cue=torch.ones(2, 0, 3)), "no steps"),
        (lambda m: m.predict(cue=torch.full((2, 5, 3), torch.nan)), "cue holds NaN"),
        (lambda m: m.write(torch.ones(2, 5, 4)), r"N=3; got \[2, 5, 4\]"),
        (lambda m: m.write(torch.ones(3, 5, 3)), "batch size 2"),
        (lambda m: m.write(torch.full((2, 5, 3), torch.inf)), "nothing stored"),
        (lambda m: m.write(torch.full((2, 5, 3), 1e20)), "huge"),
        (lambda m: m.wait(-1), "duration must be finite and not negative"),
    ],
)
@pytest.mark.parametrize("storage", ["history", "dense"])
def test_errors_leave_the_memory_as_it_was(storage, call, message):
    memory = filled(torch.randn(2, 40, 3), storage)
    before = memory.recall()
    with pytest.raises(ValueError, match=message):
        call(memory)
    assert torch.equal(memory.recall(), before)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"storage": "disk"}, "auto, history, dense, compact"),
        ({"dt": 0}, "dt must be positive"),
        ({"tolerance": 0}, "tolerance must be between"),
        ({"mask": torch.ones(3)}, r"\[3, 3\]"),
        ({"mask": torch.full((3, 3), 0.5)}, "must be boolean"),
    ],
)
def test_impossible_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        EpisodicTimeline(3, WORKING, EPISODIC, **settings)


def test_reading_an_empty_memory():
    with pytest.raises(ValueError, match="empty"):
        EpisodicTimeline(3, WORKING, EPISODIC).recall()


def test_a_dense_store_that_cannot_fit():
    memory = EpisodicTimeline(200_000, WORKING, EPISODIC, storage="dense")
    with pytest.raises(MemoryError, match=r'needs [\d,.]+ GB.*storage="history"'):
        memory.write(torch.ones(1, 1, 200_000))
    assert all(v.numel() == 0 for k, v in memory.state_dict().items() if "_extra_state" not in k)


def test_associative_scan_learns_from_a_strided_state():
    memory, x = AssociativeMemory(3, WORKING), torch.randn(2, 20, 3)
    with torch.no_grad():
        state, weights = memory.scan(x)[1]
        y, _ = memory.scan(x, (state, weights.mT.contiguous().mT))
    torch.testing.assert_close(y, memory(torch.cat([x, x], 1)))
