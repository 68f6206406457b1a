"""The best response along a timeline, on every path, against the formula written out."""

from functools import cache

import pytest
import torch
from torch.testing import assert_close

from laplace_nn.ops.cpu import machine, program
from laplace_nn.ops.patterns.search import best_response

# rows, features, columns, patterns, taps, dilation, differences, weighted
SIZES = [
    (21, 3, 9, 5, 3, 2, False, False),
    (700, 20, 16, 32, 4, 1, True, True),
    (1, 17, 31, 48, 5, 1, True, False),
]


def literal(timeline, filters, weights, dilation, differences):
    units = -timeline.diff() if differences else timeline
    taps = filters.shape[1]
    windows = units.unfold(-1, (taps - 1) * dilation + 1, 1)[..., ::dilation]
    responses = torch.einsum("rnjk,nko->rjo", windows, filters)
    return (responses if weights is None else responses * weights).amax(1)


@pytest.fixture(params=["compiled", "narrow vectors", "plain"])
def path(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(machine, "enabled", False)
        monkeypatch.setattr("laplace_nn.ops.patterns.search._PIECE", 64_000)
    elif request.param == "narrow vectors":
        monkeypatch.setattr(program, "vector_bytes", lambda: 16)
        monkeypatch.setattr(machine, "program", cache(machine.program.__wrapped__))
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("sizes", SIZES)
def test_values_and_gradients(path, sizes):
    rows, features, columns, patterns, taps, dilation, differences, weighted = sizes
    places = columns - differences - (taps - 1) * dilation
    given = [torch.randn(rows, features, columns), torch.randn(features, taps, patterns)]
    given += [0.1 + torch.rand(places, patterns)] * weighted
    pull, results = torch.randn(rows, patterns), []
    for search, dtype in ((best_response, torch.float32), (literal, torch.float64)):
        leaves = [each.to(dtype).requires_grad_() for each in given]
        y = search(*[*leaves, None][:3], dilation=dilation, differences=differences)
        results.append([y, *torch.autograd.grad(y, leaves, pull.to(dtype))])
    assert_close(*results, check_dtype=False, atol=2e-4, rtol=1e-4)


def test_a_nan_at_any_place_shows(path):
    timeline = torch.randn(9, 3, 9)
    timeline[range(9), 1, range(9)] = torch.nan
    assert best_response(timeline, torch.randn(3, 3, 5), dilation=2).isnan().all()


def test_a_second_derivative():
    leaves = torch.randn(21, 3, 9).requires_grad_(), torch.randn(3, 3, 5).requires_grad_()
    results = []
    for search in (best_response, literal):
        y = search(*leaves, None, dilation=2, differences=False)
        (slope,) = torch.autograd.grad(y.square().sum(), leaves[0], create_graph=True)
        results.append(torch.autograd.grad(slope.square().sum(), leaves))
    assert_close(*results, atol=1e-2, rtol=1e-4)


@pytest.mark.parametrize("weights", [None, torch.ones(40, 64)])
def test_training_keeps_no_response_but_the_best(path, weights):
    timeline, kept = torch.randn(100, 2, 41, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()), lambda _: None):
        best_response(timeline, torch.randn(2, 2, 64, requires_grad=True), weights)
    assert 0 < sum(kept) < 100 * 64 * 40 / 3
