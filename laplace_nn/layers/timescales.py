"""The import path under which `Timescales` was released."""

from laplace_nn.core.timescales import Timescales

__all__ = ["Timescales"]
