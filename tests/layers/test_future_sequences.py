"""`LaplaceFuture` on many sequences: shared weights, what comes next, and the ways to misuse it."""

import csv
import itertools
import math
import statistics
import warnings
from collections import defaultdict
from datetime import datetime
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from laplace_nn import LaplaceFuture, Timescales, streams
from tests.layers.stored import make_future

SCALES = Timescales(4, 16, 3)
A, B, C = range(3)


def build(count=3, **settings):
    return LaplaceFuture(count, SCALES, **{"rho": 1, "shared": True, "pairs": "next"} | settings)


def in_one_row(cases):
    """The arguments of `write`, from lists of `(symbol, gap)`."""
    symbols, gaps = zip(*(event for case in cases for event in case), strict=True)
    starts = [index == 0 for case in cases for index in range(len(case))]
    return (
        torch.tensor([symbols]),
        torch.tensor([gaps], dtype=torch.float64),
        torch.tensor([starts]),
    )


def assert_counts(future, cases):
    waits, turns = defaultdict(list), defaultdict(int)
    for case in cases:
        for (source, _), (target, gap) in zip(case, [*case[1:], (None, 0)], strict=True):
            turns[source] += 1
            waits[source, target].append(gap)
    count = future.n_features
    probability, wait = future.next_event(torch.arange(count))
    assert (probability.sum(1) <= 1).all()
    for source in range(count):
        for target in range(count):
            seen = waits[source, target]
            assert probability[source, target] == pytest.approx(len(seen) / (turns[source] or 1))
            median = statistics.median(seen) if seen else math.inf
            assert wait[source, target] == pytest.approx(median, rel=0.02)


EVENT = st.tuples(st.integers(0, 2), st.sampled_from([0, 1e-3, 1, 1.005, 60, 3e7]))


@settings(max_examples=15)
@given(st.lists(st.lists(EVENT, min_size=1, max_size=6), min_size=1, max_size=8), st.integers(0, 9))
def test_the_next_event_is_a_direct_count_however_the_cases_are_laid_out(cases, cut):
    packed, padded = build(), build()
    for part in (slice(cut), slice(cut, None)):
        packed.write(*(values[:, part] for values in in_one_row(cases)))
    rows = [case + [(-1, 0)] * (6 - len(case)) for case in cases]
    table = torch.tensor(rows, dtype=torch.float64)
    padded.write(table[..., 0].long(), table[..., 1])
    for future in (packed, padded):
        future.reset()
        assert_counts(future, cases)


def test_the_next_event_on_a_real_log(real_data):
    cases, names = defaultdict(list), {}
    with (real_data / "logs" / "helpdesk.csv").open() as file:
        for case, name, time in list(csv.reader(file))[1:]:
            cases[case].append((names.setdefault(name, len(names)), datetime.fromisoformat(time)))
    cases = [
        [
            (name, (time - case[max(i - 1, 0)][1]).total_seconds())
            for i, (name, time) in enumerate(case)
        ]
        for case in cases.values()
    ]
    future = build(len(names))
    future.write(*in_one_row(cases))
    future.reset()
    assert_counts(future, cases)


def taught(**settings):
    """After A: B in 2 or 4 steps, C in 10, or the end, each once."""
    future = build(**settings)
    cases = [[(A, 1), (B, 2)], [(A, 1), (B, 4)], [(A, 1), (C, 10)], [(A, 1)]]
    future.write(*in_one_row(cases))
    future.reset()
    future.learning = False
    return future


def test_waiting_rules_out_what_has_not_come():
    future = taught()
    future.write(torch.tensor([[A], [A], [B]]))
    future.wait([0, 3, 0])
    probability, wait = future.next_event()
    expected = [[0, 1 / 2, 1 / 4], [0, 1 / 3, 1 / 3], [0, 0, 0]]
    assert_close(probability, torch.tensor(expected).double())
    assert wait.tolist() == [[math.inf, 3, 10], [math.inf, 1, 7], [math.inf] * 3]
    assert_close(future.next_event([A, A, B], [0, 3, 0]), (probability, wait))
    assert [future.next_event([A], quantile=q)[1][0, B] for q in (0, 0.4, 1)] == [2, 2, 4]
    assert_close(future.transform()[1, C], torch.exp(-7 * future.rates) / 3)
    assert future.timeline()[1, C].argmax() == 1  # the unit at tau = 8
    listed = torch.stack(future.transitions(), 1).tolist()
    assert listed[:4] == [[A, -1, 1, 0], [A, B, 1, 2], [A, B, 1, 4], [A, C, 1, 10]]


def test_recent_turns_weigh_more_and_simultaneous_events_share():
    future = build(rho=0.5, shared=False, pairs="both", stateful=True)
    x = torch.zeros(2, 5, 3)
    x[:, [0, 2, 4], A] = x[:, 1, B] = x[0, 3, C] = x[1, 3, [B, C]] = 1
    future(x)
    expected = torch.tensor([[0, 1 / 3, 2 / 3], [0, 2 / 3, 1 / 3]]).double()
    assert_close(future.next_event()[0], expected)
    future.write(x[:, 2:], reset=torch.tensor([[True, False, False], [False] * 3]))
    assert future.next_event()[0][0].tolist() == pytest.approx([0, 0, 1])


@pytest.mark.parametrize("stagger", [0, 1], ids=["in step", "staggered"])
def test_shared_weights_stay_probabilities_however_the_rows_overlap(stagger):
    rows, rho = 60, 0.9
    x = torch.full((rows, 90), -1)
    for row in range(rows):
        x[row, row * stagger] = A
        x[row, row * stagger + 12] = B if row % 2 else C
    future = build(rho=rho, pairs="all")
    future.write(x)
    last = 1 / (1 + rho) if stagger else 0.5
    expected = torch.tensor([0, last, 1 - last]) * (1 - rho**rows)
    assert_close(future.weights("what")[0, 0, :, A], expected)


def test_forgetting_favours_neither_slow_outcomes_nor_ends():
    cases = torch.tensor([[A, B, -1], [A, B, -1], [A, -1, C], [A, -1, -1]]).repeat(250, 1)
    future = build(rho=0.9)
    for step in cases.split(1, 1):
        future.write(step)
    future.reset()
    assert future.next_event([A])[0][0].tolist() == pytest.approx([0, 0.5, 0.25])
    future.write(torch.full((5000, 1), A))  # turns that are still open erase nothing
    assert future.next_event([A])[0][0].tolist() == pytest.approx([0, 0.5, 0.25])


@settings(max_examples=10)
@given(st.lists(st.integers(0, 2), min_size=2, max_size=30), st.integers(0, 30))
def test_each_turn_weighs_rho_times_the_next_in_any_split(symbols, cut):
    future, expected = build(rho=0.7), torch.zeros(3, 3, dtype=torch.float64)
    for part in torch.tensor([symbols]).tensor_split([cut], 1):
        future.write(part)
    for source, target in itertools.pairwise(symbols):
        expected[source] *= 0.7
        expected[source, target] += 1
    assert_close(future.next_event([A, B, C])[0], torch.nn.functional.normalize(expected, 1))


def test_shared_weights_outlast_a_sequence_and_are_saved_loaded_and_frozen():
    first = taught(rho=0.9, pairs="both")
    future = build(rho=0.9, pairs="both", learning=False)
    future.load_state_dict(safetensors.torch.load(safetensors.torch.save(first.state_dict())))
    y = future(torch.tensor([[A, -1]] * 5))  # new sequences, at another batch size
    assert_close(y[:, 1, C], 0.09 * torch.exp(-9 * future.rates).expand(5, -1))
    future.write(torch.randint(3, (7, 30)))
    future.reset(torch.arange(7) < 3)
    future.reset()
    assert_close(future.state_dict(), first.state_dict(), rtol=0, atol=0)
    future.forget()
    assert not future(torch.tensor([[A, -1]])).any()


def test_symbols_at_one_time_are_all_events_and_amounts_there_are_warned_of():
    x, gaps = torch.tensor([[A, B] * 3]), torch.tensor([[200.0, 0] * 3])
    future = build(rho=0.5, shared=False, pairs="both")
    future.write(x, gaps)
    assert future.past()[0, B].tolist() == [1, 1, 1]
    assert [part[0, B] for part in future.next_event([A])] == pytest.approx([1, 0])
    with pytest.warns(UserWarning, match="dt=0, which are padding"):
        future.write(torch.eye(3)[x], gaps)
    with warnings.catch_warnings(action="error"):
        future.write(torch.eye(3)[x], gaps > 0)
        future.write(torch.full((1, 2, 3), torch.nan), 0)


def test_forward_says_when_it_ignores_what_was_written():
    future, x = LaplaceFuture(3, SCALES), torch.eye(3)[None]
    with warnings.catch_warnings(action="error"):
        future(x)
    future.write(x)
    with pytest.warns(UserWarning, match="stateful=True"):
        future(x)


def test_many_symbols_take_the_room_of_the_pairs_that_occur():
    future = LaplaceFuture(5000, SCALES, rho=0.5)
    future.write(torch.tensor([[17, 4999] * 20 + [17]]), torch.tensor([99.5, 3.3] * 20 + [99.5]))
    assert_close(future.transform()[0, 4999], torch.exp(-3.3 * future.rates))
    assert sum(value.nbytes for value in future.state_dict().values()) < 4e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build(pairs="first"), "pairs must be"),
        (lambda: build(pairs="both"), "rho must be"),
        (lambda: build(rho=[0.5, 0.9]), "one value"),
        (lambda: build(horizon=5), "no horizon"),
        (lambda: build().write(torch.tensor([[3]])), "from 0 to 2"),
        (lambda: build()(torch.tensor([[0]])), 'pairs="all"'),
        (lambda: build().next_event([0]), r"write\(\) something"),
        (lambda: LaplaceFuture(3, SCALES).next_event(), 'pairs="next"'),
        (lambda: taught().next_event([-1]), "after must be symbols"),
        (lambda: taught().next_event([0.5]), "after must be symbols"),
        (lambda: taught().next_event([0], [1, 2]), "elapsed must be"),
        (lambda: taught().next_event([0], quantile=2), "quantile must be"),
        (lambda: build(2).load_state_dict(taught().state_dict()), "this layer lacks"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        call()


def test_a_state_dict_with_another_meaning_is_refused_by_name():
    saved = taught(rho=0.9, pairs="both", horizon=12).state_dict()
    for other in ({"resolution": 2, "horizon": 24}, {"shared": False}, {"pairs": "all"}):
        with pytest.raises(RuntimeError, match=f"saved with {next(iter(other))}="):
            build(**{"rho": 0.9, "pairs": "both", "horizon": 12} | other).load_state_dict(saved)


def test_streams_are_reordered_and_set_aside_around_the_shared_weights():
    future = taught(rho=0.9, pairs="both")
    future.write(torch.tensor([[A], [B]]))
    future.learning, before = True, future.next_event()[0]
    with streams.fresh(future):
        future.write(torch.tensor([[A, C, A]]))
        assert future.next_event()[0][0, C] > before[0, C]
    streams.select(future, [1, 0, 0])
    assert_close(future.next_event()[0], before[[1, 0, 0]])


def test_stored_shared_listed_and_next_weights_go_on_as_they_would_have():
    file = Path(make_future.__file__).with_name("future-0.2.safetensors")
    loaded, fresh = make_future.futures(), make_future.written()
    loaded.load_state_dict(safetensors.torch.load_file(file))
    assert loaded["listed"].lags.ndim == 3
    for layers in (loaded, fresh):
        for layer in layers.values():
            layer.write(torch.tensor([[0], [0]]), 0.25)
    for name, layer in loaded.items():
        assert layer.transform().any()
        assert_close(layer.transform(), fresh[name].transform())
        if name != "next":
            assert_close(layer.temporal_difference(), fresh[name].temporal_difference())
        if name != "listed":
            assert_close(layer.next_event(), fresh[name].next_event())


def test_a_compiled_shared_layer_serves_any_size_and_keeps_a_bad_row_out():
    torch.compiler.reset()
    future, plain = (taught(rho=0.9, pairs="all") for _ in range(2))
    compiled = torch.compile(future.scan, fullgraph=True, backend="eager", dynamic=True)
    x = torch.rand(2, 40, 3, requires_grad=True)
    state = tuple(part.detach() for part in plain.scan(x)[1])
    x = torch.cat([x[:1], x[1:] * torch.nan])
    y, after = compiled(x, state)
    good = [part[:1] for part in state]
    assert_close(y[:1], plain.scan(x[:1], good)[0])
    assert y[1].isnan().all()
    assert_close([part[1] for part in after[:4]], [part[1] for part in state[:4]])


@pytest.mark.parametrize("learning", [False, True])
def test_masked_symbols_read_shared_weights_as_if_the_padding_were_not_there(learning):
    future, symbols = build(rho=0.8, pairs="all"), torch.randint(-1, 3, (2, 60))
    future.write(symbols)
    future.learning, real = learning, torch.rand(2, 60) < 0.6
    expected = future(symbols.masked_fill(~real, -1), dt=real.double())
    assert_close(future(symbols, dt=real), expected, atol=1e-4, rtol=1e-4)
