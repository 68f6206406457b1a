"""When the compiled scan applies, and its gradients in the input, the state, the taus and `dt`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from laplace_nn.integrations import torch_internals
from laplace_nn.ops.chunks import split
from laplace_nn.ops.cpu import machine, operators  # noqa: F401 (it defines torch.ops.laplace_nn)
from laplace_nn.ops.cpu.layout import CHUNK, KINDS, REAL, RESET, Variant, padded, supports
from laplace_nn.ops.inspection import is_symbolic
from laplace_nn.ops.masked import lag_table
from laplace_nn.ops.methods.integrators import Leads
from laplace_nn.ops.methods.post import Cascade
from laplace_nn.ops.system import System, round_like

_WORTH_COMPILING = 2**15  # output elements
_MAX_IRREGULAR_STATE = 33  # beyond it, Poisson terms that matter start below float32's range

# The same scan in torch's operators: (system, x, gaps, state) -> outputs and final state.
Plain = Callable[[System, Tensor, Tensor | None, Tensor], tuple[Tensor, Tensor]]


def applies(system: System, x: Tensor, gaps: Tensor | None, state: Tensor) -> bool:
    """Whether to scan `x` `[B,T,N]` with the compiled program. It compiles what is needed."""
    tensors = [x, state, system.rates] + ([] if gaps is None else [gaps])
    size, irregular = (*x.shape, state.shape[2]), _is_irregular(gaps)
    if not supports(system) or not all(tensor.is_cpu for tensor in tensors):
        return False
    if isinstance(system, Leads):
        if _learns(system, gaps):
            return False
    elif irregular and not (isinstance(system, Cascade) and state.shape[3] <= _MAX_IRREGULAR_STATE):
        return False
    if not is_symbolic(size[1]) and size[1] < CHUNK:
        return False
    if not is_symbolic(elements := math.prod(size)) and elements < _WORTH_COMPILING:
        return False
    if torch.compiler.is_compiling():  # it takes our operator, but export needs standard ones
        if torch_internals.is_exporting() or torch_internals.is_transformed(*tensors):
            return False
    elif not machine.may_run(*tensors, as_operator=True):
        return False
    fixed = x.dtype, state.dtype, system.weights.shape[2], KINDS[type(system)]
    backward = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return _compiles(*fixed, backward, irregular, _learns(system, gaps))


@torch_internals.constant_result
def _compiles(*variant: Any) -> bool:
    """Whether a `Variant` compiles, and its forward pass too."""
    needed = Variant(*variant)
    passes = needed._replace(backward=False), needed
    return machine.enabled and all(machine.program(machine.SCAN, each) for each in passes)


def _is_irregular(gaps: Tensor | None) -> bool:
    return gaps is not None and gaps.dtype != torch.bool


def _learns(system: System, gaps: Tensor | None) -> bool:
    sources = system.rates, system.weights, gaps
    return torch.is_grad_enabled() and any(s is not None and s.requires_grad for s in sources)


def scan(
    system: System,
    dt: float,
    table: Tensor | None,
    x: Tensor,
    gaps: Tensor | None,
    state: Tensor,
    reset: Tensor | None,
    plain: Plain,
) -> tuple[Tensor, Tensor]:
    """`DiscreteSystem.scan` for `x` `[B,T,N]`. `table` is its `lag_table`, if one is at hand."""
    marks = x.new_full(x.shape[:2], REAL, dtype=torch.uint8)
    if gaps is not None and _is_irregular(gaps):
        constants = system.rates[:, 0], system.weights[:, 0, -1]
        sources = [_in_chunks(gaps.to(x)), *(padded(v.to(x)) for v in constants)]
        weights = _with_decays(reset, *(part.detach() for part in sources))
        if isinstance(system, Leads):
            lags = weights[0][..., None] * weights[3]
            weights[0] = Leads.shares(lags) * (lags > 0)  # a short chunk repeats its last input
    else:
        marks = marks if gaps is None else marks * gaps
        table = round_like(lag_table(system, dt, CHUNK), x) if table is None else table
        sources = weights = [padded(table[: CHUNK + 2].mT)]
    marks = marks if reset is None else marks.add(reset, alpha=RESET)
    kind = KINDS[type(system)]
    if not _learns(system, gaps):
        return torch.ops.laplace_nn.scan(x, state, marks, weights, kind)

    # The union is in quotes, since torch 2.9 cannot compile one.
    def again(x: Tensor, state: Tensor, rates: Tensor, gains: Tensor, gaps: "Tensor | None") -> Any:
        return plain(replace(system, rates=rates, weights=gains), x, gaps, state)

    given = x, state, system.rates, system.weights, gaps
    return _Learning.apply(
        again, kind, marks, [part.detach() for part in weights], *given, *sources
    )


def _in_chunks(values: Tensor) -> Tensor:
    steps = values.shape[1]
    return split(values, CHUNK, count=(steps + CHUNK - 1) // CHUNK if is_symbolic(steps) else None)


def _with_decays(reset: Tensor | None, gaps: Tensor, rates: Tensor, gains: Tensor) -> list[Tensor]:
    """The tensors of `weights.Poisson`."""
    decays, changes = (gaps[..., None] * -rates).exp_(), (gaps.sum(-1, True) * -rates).expm1_()
    if reset is not None:
        cut = _in_chunks(reset)
        decays.masked_fill_(cut[..., None], 0)
        changes.masked_fill_(cut.any(-1, True), 0)
    return [gaps, decays, changes, rates, gains]


class _Learning(torch.autograd.Function):
    """The scan with a gradient in its weights.

    It takes the system and the gaps, and also the `sources` of the weights that were made from
    them. A first derivative is compiled, and goes to the sources. One that is to be
    differentiated again comes from the plain scan, and goes to the system and the gaps.
    """

    @staticmethod
    def forward(
        ctx: Any, again: Any, kind: str, marks: Tensor, weights: list[Tensor], *tensors: Any
    ) -> tuple[Tensor, Tensor]:
        x, state = tensors[:2]
        y, final, history = torch.ops.laplace_nn.scan_keeping(x, state, marks, weights, kind)
        ctx.save_for_backward(marks, history, *tensors[:5], *weights)
        ctx.again, ctx.kind = again, kind
        return y, final

    @staticmethod
    def backward(ctx: Any, y: Tensor, final: Tensor) -> tuple[Any, ...]:
        marks, history, *saved = ctx.saved_tensors
        given, weights = saved[:5], saved[5:]
        if not torch.compiler.is_compiling() and torch.is_grad_enabled():
            slopes = _through_plain(ctx.again, given, ctx.needs_input_grad[4:9], (y, final))
            return (None,) * 4 + (*slopes,) + (None,) * len(ctx.needs_input_grad[9:])
        x, state, slope = torch.ops.laplace_nn.scan_learning(
            y, final, marks, weights, ctx.kind, given[0], history
        )
        slopes = [slope]
        if len(weights) > 1:  # a lag is a gap times a rate
            lags, gaps, rates = slope[:, :, :CHUNK], weights[0], weights[3]
            by_rate = (lags * gaps[..., None]).sum((0, 1, 2))
            slopes = [(lags * rates).sum(-1), by_rate, slope[:, :, CHUNK].sum((0, 1))]
        return None, None, None, None, x, state, None, None, None, *slopes


def _through_plain(
    plain: Callable[..., Sequence[Tensor]],
    given: Sequence[Any],
    wanted: Sequence[bool],
    pulls: Sequence[Tensor],
) -> list[Tensor | None]:
    """The `wanted` gradients of `plain(*given)`, which can be differentiated again."""
    # Views, so that each gradient is partial even where one tensor was made from another.
    given = [t.view_as(t) if needed else t for t, needed in zip(given, wanted, strict=True)]
    leaves = [t for t, needed in zip(given, wanted, strict=True) if needed]
    pairs = [pair for pair in zip(plain(*given), pulls, strict=True) if pair[0].requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(outputs, leaves, seeds, create_graph=True, allow_unused=True))
    return [next(found) if needed else None for needed in wanted]
