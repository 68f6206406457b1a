"""Every layer compiles, exports, and runs under DistributedDataParallel."""

import onnxruntime
import pytest
import torch
from torch import distributed, nn
from torch.utils._pytree import tree_leaves, tree_map

from laplace_nn import InverseLaplace, LaplaceEncoder, Timescales, WorkingMemory
from laplace_nn.core import checks
from laplace_nn.core.bad_values import screen_input
from tests.layers.cases import all_cases


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_compiles_as_one_graph(main_case):
    layer, plain = main_case.build(stateful=True), main_case.build(stateful=True)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    x, gaps = main_case.input(), torch.rand(2, 40)
    main_case.assert_close(compiled(x), plain(x))
    main_case.assert_close(compiled(x, gaps), plain(x, gaps))

    # Here values cannot be checked, as on a GPU: a bad row shows, and does not spoil the state.
    x[0, 5] = torch.nan
    y = compiled(x, gaps)
    assert y[0].isnan().any()
    assert y[1].isfinite().all()
    assert all(buffer.isfinite().all() for buffer in layer.buffers())


def test_inductor():
    layer, x = WorkingMemory(Timescales(4, 16, 3, 3)), torch.randn(2, 20, 3)
    torch.testing.assert_close(torch.compile(layer, fullgraph=True)(x), layer(x))


def test_compiled_gradients_at_changing_lengths():
    scales = Timescales(4, 16, 3, 3)
    model = nn.Sequential(LaplaceEncoder(scales), InverseLaplace(scales))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for steps in (20, 41):
        x = torch.randn(2, steps, 3, requires_grad=True)
        slopes = [torch.autograd.grad(run(x).square().sum(), x) for run in (compiled, model)]
        torch.testing.assert_close(*slopes)


def test_constants_keep_their_shapes_when_everything_else_is_dynamic():
    layer, x, sizes = LaplaceEncoder(Timescales(4, 16, 3, 3)), torch.randn(2, 1, 5), set()

    def note_sizes(graph, inputs):
        sizes.update(size.node.hint for size in inputs if isinstance(size, torch.SymInt))
        return graph.forward

    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=note_sizes)
    torch.testing.assert_close(compiled(x), layer(x))
    assert {2, 5} <= sizes and not {3, 4} & sizes  # the units, and the variables of each


def test_checks_of_values_compile_when_floats_are_dynamic_too():
    def accept(x, dt, largest):
        return screen_input(*checks.steps(x, dt), largest)

    x, dt = torch.randn(2, 5, 3), torch.rand(2, 5)
    dt[0, 1] = -1
    compiled = torch.compile(accept, fullgraph=True, dynamic=True, backend="eager")
    assert compiled(x, dt, 1e6)[2].tolist() == [False, True]


class Step(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, state):
        return self.layer.scan(x, state)


def test_a_streaming_step_exports_and_runs_in_onnxruntime(main_case):
    layer = main_case.build()
    grows = getattr(layer, "storage", None) == "history"  # so one export serves one step
    x = main_case.input(steps=9 if grows else 12)
    state = layer.scan(x[:, :8])[1]
    program = torch.export.export(Step(layer).eval(), (x[:, :1].clone(), state))
    model = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    names = [argument.name for argument in session.get_inputs()]

    arrays = [part.detach().numpy() for part in tree_leaves(state)]
    exported, outputs = [], []
    for step in x[:, 8:].split(1, 1):
        y, state = program.module()(step.clone(), state)
        exported.append(y)
        y, *arrays = session.run(None, dict(zip(names, [step.numpy(), *arrays], strict=True)))
        outputs.append(torch.from_numpy(y))
    expected = layer(x)[:, 8:] if main_case.per_step else layer(x)
    main_case.assert_close(main_case.join(exported), expected)
    main_case.assert_close(main_case.join(outputs), expected)


@pytest.mark.parametrize("name", ["working-post", "associative-post", "compact-post"])
def test_export_with_any_batch_size(name):
    case = next(case for case in all_cases() if case.name == name)
    layer = case.build()
    two, five = ((x := case.input(batch, 1), layer.scan(x)[1]) for batch in (2, 5))
    shapes = tree_map(lambda _: {0: torch.export.Dim.DYNAMIC}, two)
    program = torch.export.export(Step(layer), two, dynamic_shapes=shapes)
    torch.testing.assert_close(program.module()(*five), layer.scan(*five))


def test_compact_storage_streams_through_one_graph():
    case = next(case for case in all_cases() if case.name == "compact-post")
    layer, x = case.build(stateful=True), case.input(steps=36)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    case.assert_close([compiled(part.clone()) for part in x.split(3, 1)][-1], case.build()(x))


def one_rank(rank, rendezvous):
    """Each rank has its own batch size, and its own stream from before it was wrapped."""
    distributed.init_process_group("gloo", f"file://{rendezvous}", rank=rank, world_size=2)
    torch.manual_seed(rank)
    for case in (case for case in all_cases() if case.thorough):
        layer, alone = case.build(stateful=True), case.build(stateful=True)
        x = case.input(batch=2 + rank)
        layer(x)
        alone(x)
        model = nn.parallel.DistributedDataParallel(nn.Sequential(nn.Linear(3, 3), layer))
        for _ in range(2):
            outputs = [model(x), model(x)]
            for y in outputs:
                case.assert_close(y, alone(model.module[0](x)))
            sum(y.sum() for y in outputs).backward()
        gradients = [torch.empty(3, 3) for _ in range(2)]
        distributed.all_gather(gradients, model.module[0].weight.grad)
        assert torch.equal(*gradients)
    distributed.destroy_process_group()


def test_every_rank_keeps_its_own_stream(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    torch.multiprocessing.spawn(
        one_rank, (tmp_path / "rendezvous",), nprocs=2
    )  # raises if one does
