"""How an episodic timeline holds its past.

Every storage is synapses for the older past, plus the inputs since then. They differ in how
many inputs may gather before they are folded into the synapses, and in the synapses' basis.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.ops import moments
from laplace_nn.ops.basis import basis_error, reduced_basis
from laplace_nn.ops.history import Stream
from laplace_nn.ops.inspection import is_concrete
from laplace_nn.ops.synapses import fold

STORAGES = ("auto", "history", "dense", "compact")
_MAX_WAITING = 8192  # steps; folding many at once is much cheaper for each
_MOMENTS = (256, 16_384)  # the least and the most that are kept of folded inputs, for `locate`
_MARGIN = 5  # the kernels are this much closer than the tolerance, since a recall may cancel


@lru_cache(maxsize=16)
def _basis(scales: Timescales, tolerance: float) -> Tensor:
    taus, system, _, width = design(scales)
    with torch.device("cpu"), torch.inference_mode(False):
        return reduced_basis(system, taus, width, tolerance / _MARGIN)


class Contents(NamedTuple):
    """What a timeline holds now, with None for what is empty. Its buffers have the same names."""

    origin: Tensor | None  # the working memory before `inputs`
    inputs: Tensor | None
    gaps: Tensor | None
    synapses: Tensor | None  # as they were before `inputs`
    moment_vectors: Tensor | None
    moment_times: Tensor | None
    basis: Tensor | None
    mask: Tensor | None


class EpisodicStore:
    """Works out a timeline's next buffers: it gathers inputs, and folds them when they are many.

    The buffers stay on the layer, so that their names are the keys of its `state_dict`.
    """

    def __init__(
        self,
        n_features: int,
        units: FilterBank,
        episodic_units: FilterBank,
        storage: str,
        tolerance: float,
    ) -> None:
        if storage not in STORAGES:
            raise ValueError(f"storage must be one of {', '.join(STORAGES)}; got {storage!r}")
        if not 1e-5 <= checks.finite("tolerance", tolerance) <= 0.1:
            raise ValueError(f"tolerance must be between 1e-5 and 0.1, not {tolerance}")
        self.n_features, self.units, self.episodic_units = n_features, units, episodic_units
        self.episodic, self.storage = episodic_units.scales, storage
        self.tolerance = float(tolerance)
        self._reserved: dict[str, tuple[Tensor, Tensor]] = {}  # a buffer, and what it is a view of

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_reserved": {}}  # a copy must not write into our spare capacity

    def new_basis(self) -> Tensor | None:
        """The reduced basis for synapses that are still to be made, if this storage has one."""
        reduced = self.storage in ("auto", "compact")
        return _basis(self.episodic, self.tolerance) if reduced else None

    def break_even(self, basis: Tensor | None) -> int:
        """The number of inputs that take as much room as the synapses."""
        return self._rows(basis) * self.n_features * self.units.scales.n_taus

    def most_waiting(self, held: Contents) -> float:
        """How many inputs may gather before they are folded."""
        if self.storage == "history":
            return math.inf
        if self.storage != "auto" and torch.compiler.is_compiling():
            return 0  # so that the buffers keep their shapes, and one graph serves every call
        if self.storage == "auto" and held.synapses is None:
            return self.break_even(held.basis) + self._most_moments(held.basis)
        # A sixteenth of the synapses' size; but slow units must move visibly at each fold.
        enough = max(self.break_even(held.basis) / 16, self.episodic.tau_max / self.units.dt / 2000)
        return int(min(enough, _MAX_WAITING))

    def append(
        self, held: Contents, x: Tensor, gaps: Tensor | None, state: Tensor
    ) -> dict[str, Tensor]:
        """The buffers that change with checked input, after which the working memory is `state`."""
        if held.origin is None and self.storage in ("dense", "compact"):
            self._check_memory(x, held.basis)
        most, steps = self.most_waiting(held), self.units.discrete.durations(x, gaps)
        inputs = self._extended("inputs", held.inputs, x, most)
        durations = self._extended("gaps", held.gaps, steps, most)
        origin = torch.zeros_like(state) if held.origin is None else held.origin
        if inputs.shape[1] <= most:
            return {"state": state, "origin": origin, "inputs": inputs, "gaps": durations}
        synapses, _ = self.fold(
            Stream(origin, inputs, durations), held.synapses, held.basis, held.mask
        )
        record = self.folded_moments(held, x, self._most_moments(held.basis))
        record = moments.absorb(record, inputs, durations, self.episodic.tau_min)
        return {
            "state": state,
            "origin": state.clone(),
            "inputs": inputs[:, :0].clone(),
            "gaps": durations[:, :0].clone(),
            "synapses": synapses,
            "moment_vectors": record.vectors,
            "moment_times": torch.stack([record.newest, record.oldest, record.duration], -1),
        }

    def release(self) -> None:
        """Give up the spare capacity behind the inputs."""
        self._reserved.clear()

    def fold(
        self, stream: Stream, synapses: Tensor | None, basis: Tensor | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The synapses, and the working memory, after `stream`."""
        x = stream.inputs
        shape, dtype = self._check_memory(x, basis, copies=1 if synapses is not None else 2)
        if synapses is None:
            synapses = x.new_zeros(shape, dtype=dtype)
        return fold(self.units.discrete, self.episodic_units.system, basis, stream, synapses, mask)

    def folded_moments(self, held: Contents, like: Tensor, otherwise: int) -> moments.Moments:
        """The record of the folded inputs, or an empty one with `otherwise` places."""
        vectors, times = held.moment_vectors, held.moment_times
        if vectors is None or times is None:
            vectors = like.new_zeros(len(like), otherwise, self.n_features)
            times = like.new_zeros(len(like), otherwise, 3, dtype=torch.float64)
        return moments.Moments(vectors, *times.unbind(-1))

    def synapse_dtype(self, precision: torch.dtype) -> torch.dtype:
        """The synapses' dtype in a layer of that precision."""
        dense = self.storage == "dense"
        return torch.promote_types(precision, self.episodic_units.least) if dense else precision

    def check_saved(self, state: dict[str, Tensor], basis: Tensor | None) -> None:
        """Raise `ValueError` unless these non-empty buffers belong together, in this storage."""
        written = {"state", "origin", "inputs", "gaps"}
        folded = {"synapses", "moment_vectors", "moment_times"}
        if set(state) not in (set(), written, written | folded):
            raise ValueError(f"only {sorted(state)} hold anything")
        if state and state["inputs"].shape[:2] != state["gaps"].shape:
            raise ValueError("inputs and gaps differ in length")
        size = math.prod(self.episodic_units.state_shape)
        if basis is not None and (basis.ndim != 3 or basis.shape[::2] != (2, size)):
            raise ValueError(f"basis has shape {list(basis.shape)}; expected [2, any, {size}]")
        if "synapses" in state:
            fitting = self.storage in (("dense",) if basis is None else ("auto", "compact"))
            if not fitting or state["synapses"].shape[1] != self._rows(basis):
                raise ValueError(f"its synapses are not those of storage={self.storage!r}")
            taus, system, _, width = design(self.episodic)
            if basis is not None and not (
                basis.is_meta or basis_error(system, taus, width, basis.to(taus)) <= self.tolerance
            ):
                raise ValueError(
                    "its synapses were made for other episodic timescales, or a looser tolerance"
                )
            if state["moment_vectors"].shape[:2] != state["moment_times"].shape[:2]:
                raise ValueError("moment_vectors and moment_times differ in length")

    def _rows(self, basis: Tensor | None) -> int:
        """How many N x N x L tensors the synapses are."""
        return 1 + (math.prod(self.episodic_units.state_shape) if basis is None else basis.shape[1])

    def _most_moments(self, basis: Tensor | None) -> int:
        return min(max(self.break_even(basis) // 4, _MOMENTS[0]), _MOMENTS[1])

    def _extended(self, name: str, old: Tensor | None, new: Tensor, most: float) -> Tensor:
        """`old`, the buffer `name`, followed by `new`. Spare capacity behind it makes many
        small writes cost no more than one large one."""
        if old is None:
            return new.clone(memory_format=torch.contiguous_format)
        length, total = old.shape[1], old.shape[1] + new.shape[1]
        if not is_concrete(new) or total > most:
            return torch.cat([old, new], 1)
        view, backing = self._reserved.get(name, (old, old))
        if backing is old or not old.is_set_to(view) or backing.shape[1] < total:
            capacity = int(min(1.25 * total + 16, most))
            shape = torch.Size([len(old), capacity, *old.shape[2:]])
            size = shape.numel() * old.element_size()
            checks.fits("the history", size, old.device, 'storage="auto" is bounded')
            with torch.inference_mode(False):
                backing = old.new_zeros(shape)
            backing[:, :length] = old
        backing.data[:, length:total] = new  # beyond every view so far, so their graphs stay valid
        self._reserved[name] = backing[:, :total], backing
        return backing[:, :total]

    def _check_memory(
        self, x: Tensor, basis: Tensor | None, copies: int = 2
    ) -> tuple[tuple[int, ...], torch.dtype]:
        """The synapses' shape and dtype. An update holds the old ones until the new are whole."""
        features, dense = self.n_features, basis is None
        shape = (x.shape[0], self._rows(basis), features, features, self.units.scales.n_taus)
        dtype = self.synapse_dtype(x.dtype)
        checks.fits(
            f"updating {'dense' if dense else 'compact'} storage for {features} features",
            (copies + dense) * math.prod(shape) * dtype.itemsize,
            x.device,
            'use storage="history", or fewer features or units',
        )
        return shape, dtype
