"""The import path under which `MemoryFileError` was released."""

from laplace_nn.storage.sealed_file import MemoryFileError

__all__ = ["MemoryFileError"]
