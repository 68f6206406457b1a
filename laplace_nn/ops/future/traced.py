"""`stream.scan` in a graph that serves every length, where a loop over chunks would fix it.

`torch.compile` gets one operator, which runs the eager code and recomputes it for the gradient.
`torch.export` must give standard operators, so there the chunks are the steps of a `scan`.
"""

from typing import Any

import torch
from torch import Tensor

from laplace_nn.integrations import torch_internals
from laplace_nn.ops.future import cells, stream
from laplace_nn.ops.future.model import Model, State, Steps
from laplace_nn.ops.inspection import is_symbolic


def scan(model: Model, state: State, steps: Steps) -> tuple[Tensor, State]:
    """`stream.scan`, in the way that suits the tracer, if there is one."""
    total = steps.x.shape[1]
    if not torch.compiler.is_compiling():
        return stream.scan(model, state, steps)
    length = stream.chunk_length(model, state)
    if not is_symbolic(total) and total <= length:
        y, state = stream.dense_chunk(model, state, steps)
        return y.contiguous(), state
    if torch_internals.is_exporting():
        if is_symbolic(total):
            return _scanned(model, state, steps, length)
        return stream.scan(model, state, steps)
    if torch_internals.in_func():  # which have no rules for the operator
        return stream.scan(model, state, steps)
    inputs = [steps.x, steps.gaps, model.rates, *state]
    y, *after = _scan(inputs, steps.reset, model.log_rho, list(model[3:]))
    return y, State(*after)


def _scanned(model: Model, state: State, steps: Steps, length: int) -> tuple[Tensor, State]:
    # The operator traces a constant that it captures only if the graph has made it.
    total, model = steps.x.shape[1], model._replace(log_rho=model.log_rho.clone())
    step = torch.arange(total, device=steps.x.device)
    # At least two chunks, since a tracer fixes a size that may be 1. What is added is padding.
    chunks = torch.arange((total - 1) // length + 2, device=step.device)
    index = (chunks[:, None] * length + torch.arange(length, device=step.device)).clamp(max=total)
    given = [part for part in steps if part is not None]
    padded = [torch.cat([part, torch.zeros_like(part[:, :1])], 1) for part in given]

    def advance(before: list[Tensor], part: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        chunk = Steps(part[0], part[1], part[2] if len(part) > 2 else None)
        y, after = stream.dense_chunk(model, State(*before), chunk)
        return [_own(value) for value in after], _own(y)

    parts = [part.transpose(0, 1)[index].transpose(1, 2).contiguous() for part in padded]
    after, y = torch_internals.scan_operator(advance, [_own(value) for value in state], parts)
    y = y[step // length, :, step % length].transpose(0, 1)
    return y.contiguous(), State(*after)


def _own(value: Tensor) -> Tensor:
    """An operator's results may share no memory with its inputs, and have plain strides."""
    return value.clone(memory_format=torch.contiguous_format)


def _run(
    inputs: list[Tensor], reset: Tensor | None, log_rho: Tensor, flags: list[bool]
) -> list[Tensor]:
    x, gaps, rates, *state = inputs
    model = Model(rates, cells.decays(rates, state[3].shape[2], x), log_rho, *flags)
    y, after = stream.scan(model, State(*state), Steps(x, gaps, reset))
    return [y, *after]


@torch.library.custom_op("laplace_nn::future", mutates_args=())
def _scan(
    inputs: list[Tensor], reset: Tensor | None, log_rho: Tensor, flags: list[bool]
) -> list[Tensor]:
    """The inputs are `x`, the gaps, the rates and the state. It gives `F+` and the state."""
    with torch.no_grad():
        y, *after = _run(inputs, reset, log_rho, flags)
    return [y, *map(_own, after)]


@_scan.register_fake
def _scan_shapes(inputs: list[Tensor], *_others: Any) -> list[Tensor]:
    x, _, rates, *state = inputs
    y = x.new_empty(*x.shape, rates.shape[0] - 1)
    return [y, *(part.new_empty(part.shape) for part in state)]


@torch.library.custom_op("laplace_nn::future_backward", mutates_args=())
def _gradients(
    given: list[Tensor],
    wanted: list[bool],
    inputs: list[Tensor],
    reset: Tensor | None,
    log_rho: Tensor,
    flags: list[bool],
) -> list[Tensor]:
    """The gradients of the `wanted` inputs of `_scan`, from those of its results."""
    with torch_internals.with_autograd():
        inputs = [v.detach().requires_grad_(on) for v, on in zip(inputs, wanted, strict=True)]
        results = zip(_run(inputs, reset, log_rho, flags), given, strict=True)
        outputs, slopes = zip(*(pair for pair in results if pair[0].requires_grad), strict=True)
        leaves = [value for value in inputs if value.requires_grad]
        found = torch.autograd.grad(outputs, leaves, slopes, materialize_grads=True)
    return [_own(gradient.detach()) for gradient in found]


@_gradients.register_fake
def _gradient_shapes(
    given: list[Tensor], wanted: list[bool], inputs: list[Tensor], *_: Any
) -> list[Tensor]:
    return [value.new_empty(value.shape) for value, on in zip(inputs, wanted, strict=True) if on]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.wanted, ctx.flags = [value.requires_grad for value in inputs[0]], inputs[3]
    ctx.save_for_backward(*inputs[0], inputs[1], inputs[2])


def _backward(ctx: Any, given: list[Tensor]) -> tuple[Any, ...]:
    *inputs, reset, log_rho = ctx.saved_tensors
    found = iter(_gradients(given, ctx.wanted, inputs, reset, log_rho, ctx.flags))
    return [next(found) if on else None for on in ctx.wanted], None, None, None


_scan.register_autograd(_backward, setup_context=_save)
