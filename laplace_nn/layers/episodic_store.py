"""How an episodic timeline holds its past.

Every storage is synapses for the older past, plus the inputs since then. They differ in how
many inputs may gather before they are folded into the synapses, and in the synapses' basis.
"""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.hebbian import Hebbian
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.ops import moments
from laplace_nn.ops.basis import basis_error, reduced_basis
from laplace_nn.ops.history import Stream
from laplace_nn.ops.inspection import is_concrete, on_host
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


class EpisodicStore(Hebbian):
    """The buffers of `EpisodicTimeline`, and writing to them."""

    origin: Tensor  # the working memory before `inputs`
    inputs: Tensor
    gaps: Tensor
    synapses: Tensor  # as they were before `inputs`
    moment_vectors: Tensor
    moment_times: Tensor
    basis: Tensor | None

    def _set_up_storage(self, episodic: Timescales, storage: str, tolerance: float) -> None:
        if storage not in STORAGES:
            raise ValueError(f"storage must be one of {', '.join(STORAGES)}; got {storage!r}")
        if not 1e-5 <= checks.finite("tolerance", tolerance) <= 0.1:
            raise ValueError(f"tolerance must be between 1e-5 and 0.1, not {tolerance}")
        self.episodic_units = FilterBank(episodic)
        self.episodic_units.warn_if_undersampled(self.dt)
        self.episodic, self.storage, self.tolerance = episodic, storage, float(tolerance)
        if storage in ("auto", "compact"):
            # Saved, since the synapses mean nothing in any other basis.
            basis = _basis(episodic, self.tolerance)
            self._register_constant("basis", basis, exact=True, saved=True)
        else:
            self.basis = None
        features, working = self.n_features, (self.n_features, *self.units.state_shape)
        self._register_state(
            state=working,
            origin=working,
            inputs=(None, features),
            gaps=(None,),
            synapses=(None, features, features, self.working.n_taus),
            moment_vectors=(None, features),
            moment_times=(None, 3),
        )
        self._reserved: dict[str, tuple[Tensor, Tensor]] = {}

    def _rows(self, basis: Tensor | None) -> int:
        """How many N x N x L tensors the synapses are."""
        return 1 + (math.prod(self.episodic_units.state_shape) if basis is None else basis.shape[1])

    def _break_even(self) -> int:
        """The number of inputs that take as much room as the synapses."""
        return self._rows(self.basis) * self.n_features * self.working.n_taus

    def _most_waiting(self) -> float:
        if self.storage == "history":
            return math.inf
        if self.storage != "auto" and torch.compiler.is_compiling():
            return 0  # so that the buffers keep their shapes, and one graph serves every call
        if self.storage == "auto" and self.synapses.ndim == 1:
            return self._break_even() + self._most_moments()
        # A sixteenth of the synapses' size; but slow units must move visibly at each fold.
        enough = max(self._break_even() / 16, self.episodic.tau_max / self.dt / 2000)
        return int(min(enough, _MAX_WAITING))

    def _most_moments(self) -> int:
        return min(max(self._break_even() // 4, _MOMENTS[0]), _MOMENTS[1])

    def _write(self, x: Tensor, gaps: Tensor | None) -> None:
        start = self.units.start(x, self._state("state"))
        self._append(x, gaps, self.units.discrete.advance(x, gaps, start))

    def _append(self, x: Tensor, gaps: Tensor | None, state: Tensor) -> None:
        """Store checked input, after which the working memory is `state`."""
        empty = self._state("state") is None
        if empty and self.storage in ("dense", "compact"):
            self._check_memory(x)
        inputs = self._extended("inputs", x)
        durations = self._extended("gaps", self.units.discrete.durations(x, gaps))
        origin = torch.zeros_like(state) if empty else self.origin
        if inputs.shape[1] <= self._most_waiting():
            self._store(state=state, origin=origin, inputs=inputs, gaps=durations)
            return
        synapses, _ = self._fold(Stream(origin, inputs, durations), self._state("synapses"))
        record = self._folded_moments(x, self._most_moments())
        record = moments.absorb(record, inputs, durations, self.episodic.tau_min)
        self._store(
            state=state,
            origin=state.clone(),
            inputs=inputs[:, :0].clone(),
            gaps=durations[:, :0].clone(),
            synapses=synapses,
            moment_vectors=record.vectors,
            moment_times=torch.stack(record[1:], -1),
        )

    def _extended(self, name: str, new: Tensor) -> Tensor:
        """The buffer `name` followed by `new`. Spare room behind it makes many small writes
        cost no more than one large one."""
        old = self._state(name)
        if old is None:
            return new.clone(memory_format=torch.contiguous_format)
        length, total = old.shape[1], old.shape[1] + new.shape[1]
        if not is_concrete(new) or total > self._most_waiting():
            return torch.cat([old, new], 1)
        view, room = self._reserved.get(name, (old, old))
        if room is old or not old.is_set_to(view) or room.shape[1] < total:
            capacity = int(min(1.25 * total + 16, self._most_waiting()))
            shape = torch.Size([len(old), capacity, *old.shape[2:]])
            size = shape.numel() * old.element_size()
            checks.fits("the history", size, old.device, 'storage="auto" is bounded')
            with torch.inference_mode(False):
                room = old.new_zeros(shape)
            room[:, :length] = old
        room.data[:, length:total] = new  # beyond every view so far, so their graphs stay valid
        self._reserved[name] = room[:, :total], room
        return room[:, :total]

    def _store(self, **values: Tensor) -> None:
        super()._store(**values)
        if "synapses" in values and not torch.compiler.is_compiling():
            self._reserved.clear()  # folded, reset or loaded

    def _fold(self, stream: Stream, synapses: Tensor | None) -> tuple[Tensor, Tensor]:
        """The synapses, and the working memory, after `stream`."""
        x = stream.inputs
        shape, dtype = self._check_memory(x, copies=1 if synapses is not None else 2)
        if synapses is None:
            synapses = x.new_zeros(shape, dtype=dtype)
        system = self.episodic_units.system
        return fold(self.units.discrete, system, self.basis, stream, synapses, self.mask)

    def _check_memory(self, x: Tensor, copies: int = 2) -> tuple[tuple[int, ...], torch.dtype]:
        """The synapses' shape and dtype. An update holds the old ones until the new are whole."""
        features, dense = self.n_features, self.basis is None
        shape = (x.shape[0], self._rows(self.basis), features, features, self.working.n_taus)
        dtype = torch.promote_types(x.dtype, self._state_dtype("synapses"))
        checks.fits(
            f"updating {'dense' if dense else 'compact'} storage for {features} features",
            (copies + dense) * math.prod(shape) * dtype.itemsize,
            x.device,
            'use storage="history", or fewer features or units',
        )
        return shape, dtype

    def _folded_moments(self, like: Tensor, otherwise: int) -> moments.Moments:
        """The record of the folded inputs, or an empty one with `otherwise` places."""
        vectors, times = self._state("moment_vectors"), self._state("moment_times")
        if vectors is None or times is None:
            vectors = like.new_zeros(len(like), otherwise, self.n_features)
            times = like.new_zeros(len(like), otherwise, 3, dtype=torch.float64)
        return moments.Moments(vectors, *times.unbind(-1))

    def _held_dtype(self) -> torch.dtype:
        return self.inputs.dtype

    def _state_dtype(self, name: str) -> torch.dtype:
        if name in ("gaps", "moment_times"):
            return torch.float64
        if name == "synapses" and self.storage == "dense":
            return torch.promote_types(self._precision, self.episodic_units.least)
        return super()._state_dtype(name)

    def _check_saved(self, state: dict[str, Tensor], constants: dict[str, Tensor]) -> None:
        super()._check_saved(state, constants)
        written = {"state", "origin", "inputs", "gaps"}
        if set(state) not in (set(), written, set(self._shapes)):
            raise ValueError(f"only {sorted(state)} hold anything")
        if state and state["inputs"].shape[:2] != state["gaps"].shape:
            raise ValueError("inputs and gaps differ in length")
        basis = constants.get("basis")
        size = math.prod(self.episodic_units.state_shape)
        if basis is not None and (basis.ndim != 3 or basis.shape[::2] != (2, size)):
            raise ValueError(f"basis has shape {list(basis.shape)}; expected [2, any, {size}]")
        if "synapses" in state:
            fitting = (basis is None) == (self.basis is None) and self.storage != "history"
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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """A basis matters only beside its synapses; without them, the layer keeps its own."""
        if prefix + "synapses" in state_dict and state_dict[prefix + "synapses"].ndim == 1:
            state_dict.pop(prefix + "basis", None)
            if self.basis is not None:
                state_dict[prefix + "basis"] = _basis(self.episodic, self.tolerance).clone()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def reset(self, mask: Tensor | None = None) -> None:
        super().reset(mask)
        if self.gaps.ndim > 1 and on_host(self.gaps):  # drop the steps that no row has any more
            unused = int((self.gaps.sum(0).cumsum(0) == 0).sum())
            self._store(inputs=self.inputs[:, unused:].clone(), gaps=self.gaps[:, unused:].clone())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reserved": {}}  # a copy must not write into our room
