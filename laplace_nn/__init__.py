"""Memory layers built on the Laplace transform: what happened when, and what comes next."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# A name is imported when first used, so that `laplace-nn --help` need not wait for torch.
_MODULES = {
    "AssociativeMemory": "layers.associative_memory",
    "EdgeBumpAttractor": "layers.edge_bump_attractor",
    "EpisodicBlock": "layers.episodic_block",
    "EpisodicTimeline": "layers.episodic_timeline",
    "InverseLaplace": "layers.inverse_laplace",
    "LaplaceEncoder": "layers.laplace_encoder",
    "LaplaceFuture": "layers.laplace_future",
    "LaplaceMixer": "layers.laplace_mixer",
    "LaplaceRNN": "layers.laplace_rnn",
    "MemoryFileError": "storage.sealed_file",
    "ReservoirMemory": "layers.reservoir_memory",
    "ScaleInvariantBlock": "layers.scale_invariant_block",
    "SelfTerminatingScan": "layers.self_terminating_scan",
    "SignalMixer": "layers.signal_mixer",
    "TimelineBlock": "layers.timeline_block",
    "TimelineHead": "layers.timeline_head",
    "Timescales": "core.timescales",
    "WorkingMemory": "layers.working_memory",
}

if TYPE_CHECKING:
    from laplace_nn import streams as streams
    from laplace_nn.core.timescales import Timescales as Timescales
    from laplace_nn.layers.associative_memory import AssociativeMemory as AssociativeMemory
    from laplace_nn.layers.edge_bump_attractor import EdgeBumpAttractor as EdgeBumpAttractor
    from laplace_nn.layers.episodic_block import EpisodicBlock as EpisodicBlock
    from laplace_nn.layers.episodic_timeline import EpisodicTimeline as EpisodicTimeline
    from laplace_nn.layers.inverse_laplace import InverseLaplace as InverseLaplace
    from laplace_nn.layers.laplace_encoder import LaplaceEncoder as LaplaceEncoder
    from laplace_nn.layers.laplace_future import LaplaceFuture as LaplaceFuture
    from laplace_nn.layers.laplace_mixer import LaplaceMixer as LaplaceMixer
    from laplace_nn.layers.laplace_rnn import LaplaceRNN as LaplaceRNN
    from laplace_nn.layers.reservoir_memory import ReservoirMemory as ReservoirMemory
    from laplace_nn.layers.scale_invariant_block import ScaleInvariantBlock as ScaleInvariantBlock
    from laplace_nn.layers.self_terminating_scan import SelfTerminatingScan as SelfTerminatingScan
    from laplace_nn.layers.signal_mixer import SignalMixer as SignalMixer
    from laplace_nn.layers.timeline_block import TimelineBlock as TimelineBlock
    from laplace_nn.layers.timeline_head import TimelineHead as TimelineHead
    from laplace_nn.layers.working_memory import WorkingMemory as WorkingMemory
    from laplace_nn.storage.sealed_file import MemoryFileError as MemoryFileError
else:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> Any:
        if name in ("hf", "streams"):
            return import_module(f"{__name__}.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "hf", "streams"]
