"""An error names the class that was called, and none that the caller never saw."""

import inspect
import pickle
import warnings

import pytest
import torch

import laplace_nn
from laplace_nn import (
    EpisodicTimeline,
    InverseLaplace,
    LaplaceEncoder,
    LaplaceFuture,
    LaplaceRNN,
    TimelineBlock,
    Timescales,
)

SCALES = Timescales(2, 50)
LAYERS = [
    kind
    for kind in map(laplace_nn.__getattr__, laplace_nn.__all__)
    if isinstance(kind, type) and issubclass(kind, torch.nn.Module)
]


@pytest.mark.parametrize("kind", LAYERS, ids=lambda kind: kind.__name__)
def test_every_constructor_names_its_class_and_keeps_its_signature(kind):
    with pytest.raises(TypeError, match=rf"^{kind.__name__}\(\) got an unexpected keyword"):
        kind(colour="red")
    for method in (kind, kind.forward):
        assert "arguments" not in inspect.signature(method).parameters
    assert inspect.getfullargspec(kind.forward).varargs is None
    assert pickle.loads(pickle.dumps(kind.forward)) is kind.forward


def test_a_subclass_is_not_blamed_for_an_argument_that_it_takes():
    class Mine(LaplaceEncoder):
        def __init__(self, colour):
            super().__init__(SCALES, colour=colour)

    with pytest.raises(TypeError, match=r"^LaplaceEncoder\(\) got an unexpected"):
        Mine("red")


def test_a_compiled_graph_sees_the_error_itself():
    layer = LaplaceEncoder(SCALES)

    def tolerant(x):
        try:
            return layer(x)
        except ValueError:
            return -x

    assert torch.compile(tolerant, backend="eager", fullgraph=True)(torch.ones(1)) == -1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LaplaceEncoder(), r"LaplaceEncoder\(\) missing 1 .* 'scales'"),
        (lambda: LaplaceEncoder(2, 50), r"LaplaceEncoder: expected a Timescales, such as"),
        (lambda: LaplaceEncoder(SCALES)(torch.ones(5, 3)), r"LaplaceEncoder: x must have shape"),
        (lambda: LaplaceEncoder(SCALES)(), r"LaplaceEncoder.forward\(\) missing"),
        (lambda: InverseLaplace(SCALES)(torch.ones(1, 5, 3)), "InverseLaplace: a Laplace state"),
        (lambda: EpisodicTimeline(3, SCALES, SCALES).write(), r"EpisodicTimeline.write\(\) miss"),
        (lambda: EpisodicTimeline(3, SCALES, SCALES).recall(), "EpisodicTimeline: this memory is"),
        (lambda: LaplaceFuture(3, SCALES).timeline(), "LaplaceFuture: this layer holds no events"),
        (lambda: TimelineBlock(3, 3, 50), "TimelineBlock: expected a Timescales"),
        (lambda: LaplaceRNN(3, 3, heads=0), "LaplaceRNN: heads must be"),
    ],
)
def test_only_the_outermost_call_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=f"^{message}"):
        call()


def test_warnings_point_at_the_caller():
    future = LaplaceFuture(2, SCALES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LaplaceRNN(3, 3, 1, True)
        future.write(torch.eye(2)[None], dt=0)
        future.forward(torch.eye(2)[None])
    assert [warning.filename for warning in caught] == [__file__] * 3
