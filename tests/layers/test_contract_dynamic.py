"""One graph serves any length and batch size, on the path that a GPU takes."""

import pytest
import torch
from torch.export import Dim

from laplace_nn.ops.cpu import machine
from tests.layers.cases import all_cases


def on(*names):
    """Tracing with open sizes takes seconds, so each body of code is traced in one or two cases."""
    cases = {case.name: case for case in all_cases()}
    return pytest.mark.parametrize("layer_case", [cases[name] for name in names], ids=names)


@pytest.fixture(autouse=True)
def _without_the_cpu_kernel(monkeypatch):
    monkeypatch.setattr(machine, "enabled", False)
    torch.compiler.reset()


# The episodic block holds a WorkingMemory, and the RNN two mixers.
@on("episodic-block-post", "history-post", "future-post", "rnn", "signal")
def test_compiling_takes_two_graphs(layer_case):
    layer, graphs = layer_case.build(), []

    def keep(graph, _):
        graphs.append(graph)
        return graph.forward

    compiled = torch.compile(layer, backend=keep, fullgraph=True)
    for batch, steps in ((2, 50), (4, 77), (5, 100), (7, 9), (3, 256), (2, 1100)):
        x = layer_case.input(batch, steps)
        layer_case.assert_close(compiled(x), layer(x), max(layer_case.tolerance, 1e-4))
    assert len(graphs) <= 2


@pytest.mark.skipif(torch.__version__ < "2.10", reason="torch 2.9 cannot prove its own guards")
@on("encoder-post", "scale-invariant-block", "associative-post", "future-post", "mixer", "signal")
def test_one_export_serves_every_size(layer_case):
    layer, axes = layer_case.build(), {0: Dim("B", min=1, max=64), 1: Dim("T", min=2, max=4096)}
    program = torch.export.export(
        layer, (layer_case.input(4, 70),), dynamic_shapes=(axes,)
    ).module()
    for batch, steps in ((1, 6), (3, 64), (5, 300)):
        x = layer_case.input(batch, steps)
        layer_case.assert_close(program(x), layer(x), max(layer_case.tolerance, 1e-4))
