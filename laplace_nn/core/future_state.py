"""The state of a `LaplaceFuture`: its shapes, the form that a call needs, and shared weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.module import LaplaceModule
from laplace_nn.ops.future import cells, lists, successors
from laplace_nn.ops.future.model import State
from laplace_nn.ops.inspection import on_host

Held = dict[str, Tensor]  # the parts of the state that hold anything, by name
Shapes = dict[str, tuple[int | None, ...]]

WEIGHTS = ("lags", "outcomes", "priors", "successors")
IN_FLOAT64 = ("state", "phase", "latest", "rank", "elapsed", "successors")
_LISTED_FROM = 2**22  # elements of one set of weights in full
_ADVICE = "use fewer symbols or rows, a shorter horizon or a coarser resolution"


@dataclass(frozen=True)
class Layout:
    """The sizes of a layer. `ops.future.model.State` explains the parts of a timeline."""

    count: int  # N
    width: int  # W
    units: int  # L
    spectrum: int  # R
    resolution: float
    cells_a_step: int | None  # None unless the layer's dt is a whole number of them
    shared: bool

    def shapes(self, pairs: str, listed: bool = False) -> Shapes:
        """The parts that those `pairs` need, after the batch axis. None is any size."""
        count, width, columns = self.count, self.width, 1 + self.units
        transforms: tuple[int | None, ...] = (self.spectrum, count, count, columns)
        if listed:
            transforms = (None, 2 + self.spectrum * columns)
        timeline: Shapes = {
            "state": (count, self.units),
            "phase": (1,),
            "recent": (None, width, count),
            "due": (None, width, count),
            "lags": (None, None) if listed else (None, count, width, count),
            "outcomes": transforms,
            "priors": transforms,
        }
        following: Shapes = {
            "latest": (count,),
            "rank": (count,),
            "elapsed": (1,),
            "successors": (None, 5),
        }
        return {"all": timeline, "next": following, "both": timeline | following}[pairs]

    def check(self, parts: dict[str, Tensor], names: list[str]) -> None:
        """Raise `ValueError` unless `parts` are all of `names` or none, and fit each other."""
        if not parts:
            return
        if len(parts) < len(names):
            raise ValueError(f"only {sorted(parts)} hold anything")
        listed, rows = "lags" in parts and lists.is_listed(parts["lags"]), parts[names[0]].shape[0]
        shapes = self.shapes("both", listed)
        for name, value in parts.items():
            wanted = (1 if self.shared and name in WEIGHTS else rows, *shapes[name])
            if len(wanted) != value.ndim or any(
                size is not None and size != actual
                for size, actual in zip(wanted, value.shape, strict=True)
            ):
                shape = ", ".join("any" if size is None else str(size) for size in wanted)
                raise ValueError(f"{name} has shape {list(value.shape)}; expected [{shape}]")
        depths = [_depth(parts[name]) for name in ("recent", "due", "lags") if name in parts]
        if set(depths) not in (set(), {1}, {3}):
            raise ValueError(f"axis 1 of recent, due and lags must be all 1 or all 3; got {depths}")
        axes: dict[str, tuple[int, ...]] = {"successors": successors.sizes(self.count)}
        if listed:
            axes |= dict.fromkeys(("outcomes", "priors"), (self.count, self.count))
            axes["lags"] = (self.count, self.width, self.count)
        for name in axes.keys() & parts.keys():
            if on_host(index := parts[name][..., : len(axes[name])]):
                within = (index >= 0) & (index < index.new_tensor(axes[name]))
                checks.require(within, f"{name} lists symbols or lags that this layer lacks")

    def gaps(self, x: Tensor, times: Tensor | None, step: float) -> tuple[Tensor, bool]:
        """The gaps `[B,T]` in cells, and whether they are known to be whole numbers."""
        if times is None:
            gap = x.new_ones((), dtype=torch.float64) * (
                self.cells_a_step or step / self.resolution
            )
            return gap.expand(x.shape[:2]), self.cells_a_step is not None
        gaps = times.double() / self.resolution
        if on_host(gaps) and not gaps.requires_grad:
            # Ten steps of 0.1 are one of 1, although no float says so.
            slack = 1e-14 if times.dtype == torch.float64 else 1.2e-7
            if ((gaps - gaps.round()).abs() <= slack * gaps).all():
                return gaps.round(), True
        return gaps, False

    def start(self, held: dict[str, Tensor], x: Tensor, whole: bool, readable: bool) -> State:
        """What is `held`, and zeros for the rest, in the dtype of `x` and the form that its steps
        need: on the grid if their gaps are `whole`, and listed only if `x` is sparse and
        `readable`."""
        on_grid = whole and all(_depth(held[name]) == 1 for name in ("due", "lags") if name in held)
        depth, rows = 1 if on_grid else 3, x.shape[0]
        listed = readable and self._weights(depth) > _LISTED_FROM
        if "lags" in held:
            listed = lists.is_listed(held["lags"])
        readable = listed and readable and lists.suits(x)
        self.check_memory(rows, depth, x.dtype, x.device, readable)
        parts = []
        for name, shape in self.shapes("all", listed).items():
            dtype = torch.float64 if name in IN_FLOAT64 else x.dtype
            if name in held:
                parts.append(held[name].to(dtype))
                continue
            sizes = [size or depth for size in shape]
            if listed and name in WEIGHTS:
                sizes = [0, shape[1] or 3 + depth]
            sets = 1 if self.shared and name in WEIGHTS else rows
            parts.append(x.new_zeros(sets, *sizes, dtype=dtype))
        state = State(*parts)
        if not on_grid:
            recent, due = cells.off_grid(state.recent), cells.off_grid(state.due)
            lags = (lists.off_grid if listed else cells.off_grid)(state.lags)
            state = state._replace(recent=recent, due=due, lags=lags)
        return lists.in_full(state) if listed and not readable else state

    def check_memory(
        self, rows: int, depth: int, dtype: torch.dtype, device: torch.device, listed: bool
    ) -> None:
        """An update holds up to four versions of the weights, and as much again of one step."""
        if torch.compiler.is_compiling():
            return
        weights = 0 if listed else self._weights(depth) * (1 if self.shared else rows)
        step = rows * self.width * (self.count * depth + 1) * (9 + self.units)
        what = f"a batch of {rows} with {self.count:,} symbols and {self.width - 2:,} lags"
        checks.fits(what, 4 * (weights + step) * dtype.itemsize, device, _ADVICE)

    def transforms(self, stored: Tensor) -> Tensor:
        """Stored `outcomes` or `priors` as `[G,R,N,N,1+L]`."""
        if not lists.is_listed(stored):
            return stored
        size = 2 * len(stored) * self.count**2 * stored.shape[2] * stored.element_size()
        checks.fits("a weight for every pair", size, stored.device, "use fewer symbols or units")
        return lists.transforms_in_full(stored, self.count, 1 + self.units)

    def _weights(self, depth: int) -> int:
        return self.count**2 * (depth * self.width + 2 * self.spectrum * (1 + self.units))


class SharedWeights(LaplaceModule):
    """Weights that belong to no batch row, so that they outlast every stream."""

    holds_stream = False

    def __init__(self, layout: Layout, shapes: Shapes, least: torch.dtype) -> None:
        super().__init__(least)
        self.layout = layout
        self._register_state(**shapes)

    def _check_state(self, state: dict[str, Tensor]) -> None:
        self.layout.check(state, list(self._shapes))

    def _state_dtype(self, name: str) -> torch.dtype:
        return torch.float64 if name in IN_FLOAT64 else self._precision


def _depth(held: Tensor) -> int:
    """D, of cells or of listed lags."""
    return held.shape[2] - 3 if lists.is_listed(held) else held.shape[1]
