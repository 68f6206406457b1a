"""Lightning's side of a computation that needs no optimiser."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import lightning
from torch import Tensor, nn
from torch.utils.data import DataLoader

from laplace_nn.experiments.runner import Run

T = TypeVar("T")


class _Simulation(lightning.LightningModule):
    def __init__(self, model: nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.model, self.call = model, call

    def predict_step(self, inputs: list[Tensor]) -> Any:
        return self.call(*inputs)


@contextmanager
def lone_trainer(run: Run) -> Iterator[lightning.Trainer]:
    """A quiet trainer in one process, for work that has an order and so cannot be shared out."""
    trainer = run.trainer(enable_progress_bar=False, enable_checkpointing=False)
    if trainer.world_size > 1:
        raise ValueError("this experiment runs in one process: use trainer.devices=1")
    yield trainer


def simulate(run: Run, model: nn.Module, call: Callable[..., T], *inputs: Tensor) -> T:
    """`call(*inputs)`, with `model` and the inputs on the trainer's device and at its precision.

    The tensors of the result come back on the CPU.
    """
    batches: Any = [inputs]
    with lone_trainer(run) as trainer:
        outputs = trainer.predict(_Simulation(model, call), DataLoader(batches, batch_size=None))
    return cast(list[T], outputs)[0]
