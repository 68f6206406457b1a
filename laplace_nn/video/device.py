"""Where an encoder's model runs."""

import torch

from laplace_nn.video.errors import EncoderError, summarise


def check_device(device: str | torch.device | None) -> torch.device:
    """By default CUDA if there is one, else the CPU."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise EncoderError(f"cannot use the device {device!r}: {summarise(error)}") from error
