"""Sealed files and their migrations. This package knows tensors and JSON, and no layer."""
