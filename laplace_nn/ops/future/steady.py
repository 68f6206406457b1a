"""A chunk whose steps are one cell apart, with gradients and on any device, writing little memory.

The past of each step is then a view of the input, and the future of a block of steps is one
constant matrix times the predictions that the block makes. So neither is written out.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Chunk, Model, State, Steps
from laplace_nn.ops.system import round_like

BLOCK = 16  # steps
# What is saved in memory traffic is worth so many products for each cell of a step's future. The
# first figure is measured on a CPU; the second is an estimate for accelerators.
_WORTH, _WORTH_ON_ACCELERATORS = 600, 3000


def applies(model: Model, state: State, steps: Steps) -> bool:
    """Whether `Steady` can take these steps, and its larger matrix products are worth it."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    alone = not (model.shared and model.learning) and not torch.jit.is_tracing()
    regular = model.steady and steps.reset is None and cells.on_grid(state.due)
    width, count = state.due.shape[2:]
    columns = len(model.rates) * (model.reading + (model.learning and model.recording))
    products = (BLOCK * columns + width) * (1 + model.learning * (_span(state) + BLOCK) / count)
    return alone and regular and products <= (_WORTH if steps.x.is_cpu else _WORTH_ON_ACCELERATORS)


def lengths(state: State, total: int) -> list[tuple[int, int]]:
    """The length of each chunk and of its spans. Fewer than `BLOCK` of the steps are left over."""
    span = _span(state)
    most = span * max(1, (2**21 if state.due.is_cpu else 2**28) // (span * state.due.numel()))
    whole, rest = total // span * span, total % span // BLOCK * BLOCK
    chunks = [(min(most, whole - start), span) for start in range(0, whole, most)]
    return chunks + [(rest, rest)] * (rest > 0)


def _span(state: State) -> int:
    """A step writes a past for each other step of its span, and a span writes all the weights."""
    count = state.due.shape[3]
    wanted = count // 2 if state.due.is_cpu else max(2 * count, 128)
    return BLOCK * min(max(wanted // BLOCK, 2), 16)


class Reader(NamedTuple):
    """Constant maps to the transforms at each step of a block: U columns a step, which are `F+`
    after it, if that is wanted, and then `F+` before it with s = 0, if that is."""

    made: Tensor  # [BLOCK * U + W,BLOCK * W], from its predictions; the last rows give its `due`
    due: Tensor  # [BLOCK * U,W], from what stood before it
    after: int  # of the U columns

    @classmethod
    def of(cls, model: Model) -> "Reader":
        width = len(model.table)
        step, lag = (torch.arange(size, device=model.table.device) for size in (BLOCK, width))
        age = (step[:, None] - step)[..., None]  # [the step that reads,the step that predicts,1]
        place = (lag - age).clamp(0, width - 1) * (lag > 1)
        columns = [(model.table[:, 1:], 0)] * model.reading
        columns += [(model.table, 1)] * (model.learning and model.recording)
        made = [table[place * (age >= least)] for table, least in columns]
        due = [table[(lag - step[:, None] - 1).clamp(min=0)] for table, _ in columns]
        stays = ((lag - age[-1] == lag[:, None, None]) & (lag > 1)).flatten(1).to(model.table)
        if not columns:
            return cls(stays, stays[:0, :width], 0)
        return cls(
            torch.cat([torch.cat(made, 3).permute(0, 3, 1, 2).reshape(-1, BLOCK * width), stays]),
            torch.cat(due, 2).mT.flatten(0, 1),
            (model.table.shape[1] - 1) * model.reading,
        )


class Steady(Chunk):
    """C steps are cut into spans, after each of which the weights are updated, and those into
    blocks. Within both, the steps that teach are numbered from the last one back."""

    def __init__(self, model: Model, state: State, steps: Steps, reader: Reader, span: int) -> None:
        # Only M and N need the presentations counted over the whole chunk.
        super().__init__(model._replace(learning=model.learning and model.recording), state, steps)
        self.model, self.reader, self.span = model, reader, span

    def advance(self) -> State:
        model, state, x, width = self.model, self.state, self.x, self.width
        batch, steps, count = x.shape
        # 1. The events, latest first. The past of a step is the W of them that begin one before it.
        line = torch.cat([torch.zeros_like(x[:, :1]), x.flip(1), state.recent[:, 0, 1:]], 1)
        state = state._replace(recent=line[:, None, :width].clone())

        # 2. What each block's own predictions give: from the weights, and from its span's echoes.
        if model.learning:
            lines = line[:, :-1].unfold(1, self.span + width - 1, self.span).mT.flip(1)
            spans, lines = x.reshape(-1, self.span, count), lines.flatten(0, 1).contiguous()
            read, lags = self._learn(spans, lines)
            read = read + self._echoes(spans, lines).view_as(read)
            state = state._replace(lags=lags)
        else:
            read = self._read(x, state.lags)

        # 3. Each block hands what is still due on to the later ones, twice as far in each round.
        outputs, handed = read.split([read.shape[2] - width, width], 2)
        due = torch.cat([state.due, handed], 1)
        for reach in (2**level for level in range(((width - 1) // BLOCK).bit_length())):
            if reach < due.shape[1]:
                due = due + functional.pad(
                    due, (0, 0, -reach * BLOCK, reach * BLOCK, reach, -reach)
                )
        before, last = due.split([due.shape[1] - 1, 1], 1)
        outputs = outputs + _apply(self.reader.due, before)
        outputs = outputs.view(batch, steps, outputs.shape[2] // BLOCK, count).mT
        self._transform, state = outputs, state._replace(due=last.clone())
        if not (model.learning and model.recording):
            return state

        # 4. Cells 0 and 1 of the weights, where no reader looks, hold a step's pairs with the next
        #    one and with itself.
        lags = state.lags * (torch.arange(width, device=x.device) > 1)[:, None]
        self._transform, ahead = outputs.tensor_split([self.reader.after], 3)
        behind = (line[:, :-1].unfold(1, width, 1) @ model.table).flip(1)
        return self.record_steps(state._replace(lags=round_like(lags, x)), behind, ahead)

    def after(self) -> Tensor:
        raise NotImplementedError("a steady chunk never writes its predictions out")

    def transform(self) -> Tensor:
        return self._transform

    def _read(self, x: Tensor, lags: Tensor) -> Tensor:
        """`Reader.made` of what `x` predicts from `lags`: `[B,blocks,rows,N]`."""
        made = x @ lags.flatten(3).squeeze(1)
        return _apply(self.reader.made, made.view(len(x), -1, BLOCK * self.width, x.shape[2]))

    def _learn(self, spans: Tensor, lines: Tensor) -> tuple[Tensor, Tensor]:
        """`_read` of each span from the weights before it, and the final weights (Eq. 9, 10)."""
        rate, lags, reads = self.slowest.to(spans), self.state.lags, []
        logs = spans.abs() * rate
        earlier, since = (functional.pad(v, (0, 0, 1, -1)).cumsum(1) for v in (logs, logs.flip(1)))
        targets = lines[:, 1 : self.span + 1] * -rate.expm1()
        parts = spans * earlier.exp(), since.exp(), logs.sum(1).exp(), targets, lines
        *others, last = zip(
            *(v.unflatten(0, (len(lags), -1)).unbind(1) for v in parts), strict=True
        )
        for span in (*others, last):
            asking, lasting, left, targets, line = span
            reads.append(self._read(asking, lags))
            if span is not last or self.model.continued:
                past = line.unfold(1, self.width, 1).permute(0, 2, 3, 1)
                taught = _Product.apply(past, lasting.mT[:, :, None]).flatten(1, 2)
                faded = (lags * left[:, None, :, None, None]).flatten(1, 3)
                lags = torch.baddbmm(faded, taught, targets).view(lags.shape)
        return torch.cat(reads, 1), lags

    def _echoes(self, spans: Tensor, line: Tensor) -> Tensor:
        """`Reader.made` of what each span predicts from its own teaching.

        Forgetting between two steps is split at the end of the teacher's block, into two factors
        that are at most 1. Only steps of the same block need a factor for each pair of them.
        """
        (batch, steps, _), width, reader = spans.shape, self.width, self.reader.made
        blocks, rate = steps // BLOCK, self.slowest.to(self.x)
        step = torch.arange(steps, device=line.device)
        x, place = spans.unflatten(1, (blocks, BLOCK)), step[:BLOCK]
        logs = x.abs() * rate
        targets = (line[:, 1 : steps + 1] * -rate.expm1()).unflatten(1, (blocks, BLOCK))

        # Within a block, each pair of steps meets every source that the block can see.
        teacher = place.flip(0)
        between = (place > teacher[:, None]) & (place < place[:, None, None])
        kept = _apply(between.flatten(0, 1).to(x), logs).exp().unflatten(2, (BLOCK, BLOCK))
        sources = line.unfold(1, BLOCK + width - 1, BLOCK)
        scores = (kept * x[:, :, :, None]).flatten(2, 3) @ sources.flip(1)
        index = (
            place * (BLOCK + width) + torch.arange(width, device=line.device)[:, None]
        ).flatten()
        scores = scores.view(batch, blocks, BLOCK, -1).index_select(3, index)
        scores = scores.unflatten(3, (width, BLOCK)) * (place[:, None, None] > teacher)
        near = _apply(reader, scores.flatten(2, 3)) @ targets.flip(1)
        if blocks == 1:
            return near

        # Across blocks: keys that have faded to the end of their block, and queries since then.
        past = sources[:, 1:].unfold(3, width, 1)  # [B,blocks,N,teacher,W]
        fading = _apply((place > teacher[:, None]).to(x), logs[:, :-1].flip(1)).exp()
        keys = _Product.apply(past.permute(0, 1, 4, 3, 2), fading[:, :, None]).flatten(2, 3)
        block = step[:blocks]
        taught = block[:-1].flip(0)[:, None]
        between = (block > taught[..., None]) & (block < block[1:, None])
        across = between.flatten(0, 1).to(x) @ logs.sum(2)
        across = across.exp().unflatten(1, (blocks - 1, -1)) * (block[1:] > taught)[..., None]
        queries = x[:, 1:] * _apply((place < place[:, None]).to(x), logs[:, 1:]).exp()
        scores = (across[:, :, :, None] * queries[:, None]).flatten(2, 3) @ keys.mT
        scores = _apply(reader, scores.view(batch, -1, BLOCK * width, BLOCK))
        scores = scores.unflatten(1, (blocks - 1, -1)).permute(0, 2, 3, 1, 4).flatten(3)
        far = scores.flatten(1, 2) @ targets[:, 1:].flatten(1, 2)
        return near + functional.pad(far.unflatten(1, (blocks - 1, -1)), (0, 0, 0, 0, 1, 0))


def _apply(matrix: Tensor, blocks: Tensor) -> Tensor:
    """`matrix @ blocks` for `[B,blocks,K,N]`, without the copy that `matmul` would make."""
    flat = blocks.flatten(0, 1)
    return torch.bmm(matrix.expand(len(flat), -1, -1), flat).unflatten(0, blocks.shape[:2])


class _Product(torch.autograd.Function):
    """A contiguous `windows * factors`. Torch would lay it out like the overlapping windows."""

    @staticmethod
    def forward(ctx: Any, windows: Tensor, factors: Tensor) -> Tensor:
        ctx.save_for_backward(windows, factors)
        ctx.save_for_forward(windows, factors)
        return torch.mul(windows, factors, out=windows.new_empty(windows.shape))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        windows, factors = ctx.saved_tensors
        return gradients[0] * factors, (gradients[0] * windows).sum_to_size(factors.shape)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        windows, factors = ctx.saved_tensors
        return (tangents[0] * factors + windows * tangents[1]).contiguous()
