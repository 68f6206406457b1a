"""`LaplaceMixer` in the place of attention, in causal models of transformers."""

from laplace_nn.hf.surgery import load, replace_attention

__all__ = ["load", "replace_attention"]
