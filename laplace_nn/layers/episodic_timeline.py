"""A timeline of episodes: jump back to one, by time or by content, and see what came next."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor

from laplace_nn.core import checks, episodic_file, episodic_units
from laplace_nn.core.episodic_store import Contents, EpisodicStore
from laplace_nn.core.errors import named_errors
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.hebbian import Hebbian
from laplace_nn.core.module import full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops import moments
from laplace_nn.ops.history import Stream, read_history
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.replay import SHARPNESS, Replay, replay
from laplace_nn.ops.synapses import no_decay, probe, recall
from laplace_nn.storage.sealed_file import FilePath


@named_errors
class EpisodicTimeline(Hebbian):
    """Remembers when each association was formed (Mochizuki-Freeman et al., Eq. 10-13).

    With `W` the kernel of one episodic unit and `q` the working memory moved `delta` ahead,
    `p(delta) = sum_t dt * W(now - t) * <f~(t), q> * f(t)`. `forward(x)` gives `recall()` after `x`.

    Args:
        n_features: N.
        working: the units of the working memory `f~`, which span one episode.
        episodic: the units that the pointer moves along. With `g=1` all ages weigh the same.
        dt: the time between samples.
        storage: `history` keeps the inputs, and is exact. `dense` keeps the paper's synapses,
            and is exact and huge. `compact` keeps them in a reduced basis, and is bounded.
            `auto` is `history` until `compact` is smaller.
        stateful: `forward` continues from what is stored, and stores its input.
        mask: boolean `[N target,N source]`; false where no association is learned.
        tolerance: how far `compact` may be from `history`, in relative norm. A pointer that
            recalls almost nothing has the same absolute error, and so a larger relative one.
        learnable: train the working taus.

    Attributes:
        extras: tensors and JSON values that `save` keeps with the memory. `"encoder"` is the
            identity of what made the inputs, and `"centre"` what was subtracted from them.

    Examples:
        >>> x = torch.zeros(1, 520, 3)
        >>> x[0, [0, 400, 519], 0] = 1  # the same cue three times,
        >>> x[0, 20, 1] = x[0, 420, 2] = 1  # followed by item 1, then by item 2, then by what?
        >>> memory = EpisodicTimeline(3, Timescales(5, 40, 8), Timescales(50, 1000, 20, g=1))
        >>> memory.write(x)
        >>> memory.recall(ago=[500, 100], deltas=20).argmax(-1).flatten()
        tensor([1, 2])
        >>> memory.replay(ago=[500, 100], deltas=20).round().tolist()
        [[[[0.0, 1.0, 0.0]], [[0.0, 0.0, 1.0]]]]
    """

    # `Contents` says what these are.
    origin: Tensor
    inputs: Tensor
    gaps: Tensor
    synapses: Tensor
    moment_vectors: Tensor
    moment_times: Tensor
    basis: Tensor | None

    def __init__(
        self,
        n_features: int,
        working: Timescales,
        episodic: Timescales,
        dt: float = 1.0,
        storage: str = "auto",
        stateful: bool = False,
        *,
        mask: Tensor | None = None,
        tolerance: float = 1e-3,
        learnable: bool = False,
    ) -> None:
        super().__init__(n_features, working, dt, stateful, mask, learnable)
        self.episodic_units = FilterBank(episodic)
        self.store = EpisodicStore(
            self.n_features, self.units, self.episodic_units, storage, tolerance
        )
        self.episodic_units.warn_if_undersampled(self.dt)
        self.episodic, self.storage, self.tolerance = episodic, storage, self.store.tolerance
        if (basis := self.store.new_basis()) is None:
            self.basis = None
        else:  # saved, since the synapses mean nothing in any other basis
            self._register_constant("basis", basis, exact=True, saved=True)
        features, recent = self.n_features, (self.n_features, *self.units.state_shape)
        self._register_state(
            state=recent,
            origin=recent,
            inputs=(None, features),
            gaps=(None,),
            synapses=(None, features, features, self.working.n_taus),
            moment_vectors=(None, features),
            moment_times=(None, 3),
        )
        self.extras: dict[str, Any] = {}
        self._checksums: episodic_file.Seen = {}

    def recall(
        self,
        ago: checks.Times | None = None,
        deltas: checks.Times | None = None,
        cue: Tensor | None = None,
    ) -> Tensor:
        """What followed the present context around the time `ago` (Eq. 13): `[B,A,D,N]`.

        `ago` is a number or a sequence, and moves to the nearest episodic unit on the log axis;
        None means every unit. See `context` for `deltas` and `cue`.
        """
        queries = self.context(deltas, cue)
        pointers = None
        if ago is not None:
            pointers = episodic_units.nearest(self.episodic_units, ago).expand(len(queries), -1)
        with full_precision(queries):
            return self._recall(self._stream(), self._state("synapses"), queries, pointers)

    def replay(
        self,
        ago: checks.Times | None = None,
        deltas: checks.Times | None = None,
        cue: Tensor | None = None,
        *,
        cue_dt: checks.Times | None = None,
        threshold: float | None = None,
        sharpness: float = SHARPNESS,
    ) -> Tensor:
        """What followed the cue when it was seen, about `ago`: the stored inputs themselves.

        `recall` adds up all moments by their match; here the one sight at the pointer answers.

        Args:
            ago: ages, which are taken as they are. None means `episodic.taus`.
            deltas: how long after the sight. None means `working.taus`.
            cue: `[B,T,N]`, of which the last `working.tau_max` count. None means the latest
                inputs, whose own scene is then never the answer.
            cue_dt: the time before each step of the cue, like `dt` in `write`.
            threshold: the least score of a match, from 0 to 1. None adapts to the memory.
            sharpness: lower it, to about 10, to blend rival sights and so train a cue.

        Returns:
            `[B,A,D,N]`. It is zeros where the cue was not seen within a factor of 2 of `ago`, and
            where a delta leads into a pause or past the present.
        """
        return self.replay_details(
            ago, deltas, cue, cue_dt=cue_dt, threshold=threshold, sharpness=sharpness
        ).inputs

    def replay_details(
        self,
        ago: checks.Times | None = None,
        deltas: checks.Times | None = None,
        cue: Tensor | None = None,
        *,
        cue_dt: checks.Times | None = None,
        threshold: float | None = None,
        sharpness: float = SHARPNESS,
    ) -> Replay:
        """`replay`, with whether the cue was found, how well, when, and in which `moments()`."""
        history, device = self.moments(), self.inputs.device
        self.units.check_device(self.inputs)
        shown = None
        if cue is not None:
            self._check_cue(cue)
            self.units.check_device(cue)
            cue, gaps = checks.steps(cue.to(self.inputs.dtype), cue_dt)
            shown = moments.of_steps(cue, self.units.discrete.durations(cue, gaps))
        elif cue_dt is not None:
            raise ValueError("cue_dt gives the times of a cue, and there is no cue")
        with full_precision(self.inputs):
            result = replay(
                history,
                episodic_units.ages(self.episodic_units, "ago", ago, device),
                episodic_units.ages(self.units, "deltas", deltas, device),
                shown,
                dt=self.dt,
                span=self.working.tau_max,
                threshold=None if threshold is None else checks.share("threshold", threshold),
                sharpness=checks.positive("sharpness", sharpness),
                single_steps=self.inputs.shape[1],
            )
        if self.mask is None:
            return result
        # A target that may learn from no source at all is never predicted.
        return result._replace(inputs=result.inputs * self.mask.any(1))

    def predict(self, deltas: checks.Times | None = None, cue: Tensor | None = None) -> Tensor:
        """What has followed the present context, all episodes blended (Eq. 9): `[B,D,N]`."""
        queries, synapses = self.context(deltas, cue), self._state("synapses")
        with full_precision(queries):
            y = read_history(self.units.discrete, self._stream(), queries, no_decay, self.mask)
            return (y if synapses is None else y + probe(synapses[:, :1], queries).to(y))[:, 0]

    def locate(self, cue: Tensor, threshold: float = 0.7) -> Tensor:
        """How well each episodic unit's moment matches `cue`, from 0 to 1: `[B,Le]`.

        `cue` is one item `[B,N]` or a clip `[B,T,N]`. A unit's score is the cosine of the cue
        with the best input of about that age; a clip averages over its items, in any order.
        Cosines under `threshold` count as 0, so a row of zeros means that there is no match.
        A cue that recurs gives a peak for each time that the units can tell apart.
        """
        clip = cue[:, None] if isinstance(cue, Tensor) and cue.ndim == 2 else cue
        self._check_cue(clip)
        threshold = checks.share("threshold", threshold)
        return episodic_units.matching(self.episodic_units, self.moments(), clip, threshold)

    def recall_like(
        self,
        landmark: Tensor,
        deltas: checks.Times | None = None,
        cue: Tensor | None = None,
        threshold: float = 0.7,
    ) -> Tensor:
        """`locate` the best match of `landmark` in each row, and `recall` there: `[B,D,N]`."""
        best = self.locate(landmark, threshold).max(1, keepdim=True)
        problem = (
            f"no match: nothing on the timeline has a cosine of {threshold:g} with the landmark"
        )
        if self.synapses.ndim > 1:
            problem += "; a brief old input may have been merged with its neighbours"
        checks.require(best.values > 0, problem, wait=True)
        queries, synapses = self.context(deltas, cue), self._state("synapses")
        with full_precision(queries):
            return self._recall(self._stream(), synapses, queries, best.indices)[:, 0]

    def moments(self) -> moments.Moments:
        """What `replay` and `locate` search: a bounded summary of the folded inputs, then each
        input since. It may share memory with the layer, so do not change it in place."""
        inputs = self._present("inputs")
        if self._state("moment_vectors") is None:
            return moments.of_steps(inputs, self.gaps)
        folded = self.store.folded_moments(self._contents(), inputs, 0)
        return moments.append(folded, inputs, self.gaps)

    def save(self, path: FilePath, *, force: bool = False) -> None:
        """Write the settings, the state and `extras` to one file, whole or not at all.

        A file that has changed since this memory was loaded from it or saved to it raises
        `MemoryFileError`, unless `force`. Any other file of that name is replaced.
        """
        record = episodic_file.record_of(self, self._precision)
        self._checksums = episodic_file.save(record, path, self._checksums, force)

    @classmethod
    def load(cls, path: FilePath, *, encoder: Mapping[str, Any] | None = None) -> Self:
        """The memory that `save` wrote, on the CPU.

        A damaged, foreign or newer file raises `MemoryFileError`. So does one whose
        `extras["encoder"]` is not the identity `encoder`, if that is given.
        """
        memory, seen = episodic_file.load(cls, path, encoder)
        memory._checksums = seen
        return memory

    @classmethod
    def editing(
        cls,
        path: FilePath,
        create: Callable[[], Self] | None = None,
        *,
        encoder: Mapping[str, Any] | None = None,
        timeout: float | None = None,
    ) -> AbstractContextManager[Self]:
        """`load`, run the block, and `save` unless it raised, while other writers wait.

        `create` makes the memory if there is no file yet; it gets `encoder` as its identity.
        Waiting for another writer for more than `timeout` seconds raises `TimeoutError`.
        """
        return episodic_file.editing(cls, path, create, encoder, timeout)

    def scan(
        self, x: Tensor, state: tuple[Tensor, ...] | None = None, dt: checks.Times | None = None
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """`forward` with explicit state, through which gradients flow. It stores nothing.

        For `dense` and `compact` the state has a fixed size: the working memory and the synapses.
        For `history` and `auto` it grows: the working memory, the inputs and their gaps.
        """
        inputs, gaps = self._accept(x, dt)
        folds = self.storage in ("dense", "compact")
        names = ("state", "synapses") if folds else ("state", "inputs", "gaps")
        if state is not None:
            if len(state) != len(names):
                raise ValueError(f"the state of storage={self.storage!r} is {names}")
            self._check_state(dict(zip(names, state, strict=True)))
        discrete, start = self.units.discrete, self.units.start(inputs, state[0] if state else None)
        with full_precision(x):
            if folds:
                synapses, now = self.store.fold(
                    Stream(start, inputs, gaps), state[1] if state else None, self.basis, self.mask
                )
                stream, after = Stream(now, inputs[:, :0], None), [synapses]
            else:
                now, synapses = discrete.advance(inputs, gaps, start), None
                after = [inputs, discrete.durations(inputs, gaps)]
                if state is not None:
                    after = [torch.cat(pair, 1) for pair in zip(state[1:], after, strict=True)]
                stream = Stream(torch.zeros_like(start), *after)
            y = self._recall(stream, synapses, self._queries(now, None), None)
        return y.to(x.dtype), (now, *after)

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget everything, or only the batch rows where the boolean `mask` `[B]` is true."""
        super().reset(mask)
        if self.gaps.ndim > 1 and on_host(self.gaps):  # drop the steps that no row has any more
            unused = int((self.gaps.sum(0).cumsum(0) == 0).sum())
            self._store(inputs=self.inputs[:, unused:].clone(), gaps=self.gaps[:, unused:].clone())

    def _write(self, x: Tensor, gaps: Tensor | None) -> None:
        now = self.units.discrete.advance(x, gaps, self.units.start(x, self._state("state")))
        self._store(**self.store.append(self._contents(), x, gaps, now))

    def _answer(self, x: Tensor, gaps: Tensor | None, store: bool) -> Tensor:
        discrete, before = self.units.discrete, self._state("state") if store else None
        start = self.units.start(x, before)
        stream, synapses = Stream(start, x, gaps), None
        if before is not None:
            old, synapses = self._stream(), self._state("synapses")
            durations = torch.cat([self.gaps, discrete.durations(x, gaps)], 1)
            stream = Stream(old.origin, torch.cat([old.inputs, x], 1), durations)
        now = discrete.advance(x, gaps, start)
        y = self._recall(stream, synapses, self._queries(now, None), None)
        if store:
            with torch.no_grad():
                self._store(**self.store.append(self._contents(), x, gaps, now))
        return y

    def _stream(self) -> Stream:
        return Stream(self._present("origin"), self._present("inputs"), self._present("gaps"))

    def _recall(
        self, stream: Stream, synapses: Tensor | None, queries: Tensor, pointers: Tensor | None
    ) -> Tensor:
        systems = self.units.discrete, self.episodic_units.system
        return recall(*systems, self.basis, stream, synapses, self.mask, queries, pointers)

    def _contents(self) -> Contents:
        origin, inputs, gaps, synapses, vectors, times = map(self._state, Contents._fields[:6])
        return Contents(origin, inputs, gaps, synapses, vectors, times, self.basis, self.mask)

    def _store(self, **values: Tensor) -> None:
        super()._store(**values)
        if "synapses" in values and not torch.compiler.is_compiling():
            self.store.release()  # folded, reset or loaded

    def _held_dtype(self) -> torch.dtype:
        return self.inputs.dtype

    def _state_dtype(self, name: str) -> torch.dtype:
        if name in ("gaps", "moment_times"):
            return torch.float64
        if name == "synapses":
            return self.store.synapse_dtype(self._precision)
        return super()._state_dtype(name)

    def _check_saved(self, state: dict[str, Tensor], constants: dict[str, Tensor]) -> None:
        super()._check_saved(state, constants)
        self.store.check_saved(state, constants.get("basis"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """A basis matters only beside its synapses; without them, the layer keeps its own."""
        if prefix + "synapses" in state_dict and state_dict[prefix + "synapses"].ndim == 1:
            state_dict.pop(prefix + "basis", None)
            if (basis := self.store.new_basis()) is not None:
                state_dict[prefix + "basis"] = basis.clone()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, storage={self.storage!r}"
