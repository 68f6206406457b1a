"""Image models of transformers and timm as frame encoders."""
