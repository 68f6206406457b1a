"""Every way to run a chunk, against the rules written out, with shared weights and resets."""

import itertools
from collections import defaultdict

import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from laplace_nn import LaplaceFuture, Timescales
from laplace_nn.core import future_state
from laplace_nn.ops.future import dense, lists, loop

SCALES, HORIZON, RHO = Timescales(4, 16, 3), 7, 0.8
RATES = torch.cat([torch.zeros(1), SCALES.rates]).double()
ENGINES = {"dense": dense.Dense, "loop": loop.Loop, "lists": lists.Listed}


def by_the_book(x, gaps, reset, shared):
    """`F+` at each step, `M` and `N`. Events wait in a list with their strength."""
    rows, steps, count = x.shape
    sets = 1 if shared else rows
    lags = [[defaultdict(float) for _ in range(count)] for _ in range(sets)]
    expected = torch.zeros(sets, count, count, len(RATES), dtype=torch.float64)
    y = torch.zeros(rows, steps, count, len(RATES), dtype=torch.float64)
    past, due, now = [[] for _ in x], [defaultdict(float) for _ in x], [0.0] * rows

    def transform(masses, start):
        live = [(n, time - start, m) for (n, time), m in masses.items() if time > start + 1e-9]
        target, time, mass = torch.tensor(live, dtype=torch.float64).view(-1, 3).T
        terms = mass[:, None] * torch.exp(-time[:, None] * RATES)
        return torch.zeros_like(y[0, 0]).index_add(0, target.long(), terms)

    for t, g in itertools.product(range(steps), range(sets)):
        team = range(rows) if shared else [g]
        for b in team:
            now[b] += float(gaps[b, t])
            if reset[b, t]:
                past[b], due[b] = [], defaultdict(float)
                if not shared:
                    lags[g], expected[g] = [defaultdict(float) for _ in range(count)], 0
        events = [(b, s, size) for b in team for s, size in enumerate(x[b, t].tolist()) if size]
        before = {b: transform(due[b], now[b]) for b in team}
        total = [sum(abs(size) for _, n, size in events if n == s) for s in range(count)]
        for b, s, size in events:
            for (target, lag), mass in lags[g][s].items():
                due[b][target, now[b] + lag] += size * mass
        for s in range(count):
            lags[g][s] = defaultdict(float, {k: m * RHO ** total[s] for k, m in lags[g][s].items()})
            expected[g, :, s] *= RHO ** total[s]
        for b in team:
            others = [total[s] - abs(float(x[b, t, s])) for s in range(count)]
            past[b] = [(s, time, size * RHO ** others[s]) for s, time, size in past[b]]
        for b, target, size in events:
            for s, time, strength in past[b]:
                if (lag := now[b] - time) <= HORIZON:
                    lags[g][s][target, lag] += (1 - RHO) * size * strength
        for b, s, size in events:
            share = (1 - RHO ** total[s]) * abs(size) / total[s]
            expected[g, :, s] += share * before[b]
            past[b].append((s, now[b], size * share / (1 - RHO ** abs(size))))
        for b in team:
            y[b, t] = transform(due[b], now[b])
    weights = [torch.stack([transform(source, 0) for source in row], 1) for row in lags]
    return y[..., 1:], torch.stack(weights), expected


@pytest.fixture
def through(monkeypatch):
    """Runs a layer by one engine, and fails if that engine took no part."""

    def run(engine, layer, x, *arguments, write=False):
        used, advance = [], ENGINES[engine].advance
        with monkeypatch.context() as patch:
            patch.setattr(ENGINES[engine], "advance", lambda c: used.append(1) or advance(c))
            if engine == "lists":
                patch.setattr(future_state, "_LISTED_FROM", 0)
                patch.setattr(lists, "_LARGEST_FULL", 0)
                patch.setattr(lists, "_LONGEST", 23)
            if engine == "dense":
                patch.setattr(loop, "applies", lambda *_: False)
            patch.setattr("laplace_nn.ops.future.stream.chunk_length", lambda *_: 9)
            patch.setattr(loop, "_LONGEST", 25)
            y = (layer.write if write else layer)(x, *arguments)
        assert used
        return y

    return run


def build(**settings):
    return LaplaceFuture(3, SCALES, **{"rho": RHO, "stateful": True, "horizon": HORIZON} | settings)


def near(value, expected):
    assert_close(value, expected.to(value), rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("shared", [False, True], ids=["own", "shared"])
@pytest.mark.parametrize(
    ("engine", "resolution"),
    [("dense", 1), ("dense", 0.23), ("loop", 1), ("lists", 1), ("lists", 0.23)],
)
@settings(max_examples=1, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 999), density=st.sampled_from([0.15, 0.4]))
def test_streams_follow_the_rules(through, engine, resolution, shared, seed, density):
    torch.manual_seed(seed)
    x = (torch.rand(3, 90, 3) < density) * torch.randn(3, 90, 3)
    gaps, reset = torch.randint(1, 3, (3, 90)).double(), torch.rand(3, 90) < 0.03
    y, weights, expected = by_the_book(x, gaps, reset, shared)
    for write in (False, True):
        layer = build(resolution=resolution, shared=shared)
        for part in (slice(50), slice(50, None)):
            steps = x[:, part], gaps[:, part], reset[:, part]
            found = through(engine, layer, *steps, write=write)
            near(layer.transform() if write else found, y[:, part][:, -1] if write else y[:, part])
        near(layer.weights()[:, 0], weights[..., 1:])
        near(layer.weights("what")[:, 0], weights[..., 0])
        near(layer.expectations()[:, 0], expected[..., 1:])


def test_derivatives_of_every_kind_cross_the_chunks(through):
    layer, x = build(stateful=False).double(), torch.randn(1, 30, 3, dtype=torch.float64)
    arguments = lambda x: through("dense", layer, x), x.requires_grad_()
    assert torch.autograd.gradcheck(*arguments, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(*arguments, fast_mode=True)


@pytest.mark.parametrize("learning", [True, False])
@pytest.mark.parametrize(("engine", "step"), [("loop", None), ("lists", None), ("lists", 0.3)])
def test_ties_a_spectrum_and_frozen_weights_agree_in_every_engine(through, engine, step, learning):
    x, gaps = torch.randint(-1, 3, (2, 80)), torch.randint(3, (2, 80)) * (step or 1.0)
    reset = torch.zeros(2, 80, dtype=torch.bool)
    reset[0, 60] = True
    results = []
    for name in (engine, "dense"):
        layer = build(rho=(0.5, RHO))
        through(name, layer, x, gaps, write=True)
        layer.learning = learning
        results.append([layer.missed(x, gaps), through(name, layer, x, gaps, reset), layer.past()])
        results[-1] += [layer.weights(), layer.expectations(), layer.pending()[0]]
    assert_close(*results, rtol=1e-4, atol=2e-5)


def test_lists_are_written_out_for_gradients_and_when_crowded(through):
    x, plain, listed = torch.randn(2, 40, 3), build(), build()
    plain.write(x)
    through("lists", listed, x, write=True)
    copy = build()
    copy.load_state_dict(listed.state_dict())
    expected = plain(x, 0.7)
    near(listed(x.clone().requires_grad_(), 0.7), expected)
    near(copy(x, 0.7), expected)
    assert listed.lags.shape == copy.lags.shape == plain.lags.shape
