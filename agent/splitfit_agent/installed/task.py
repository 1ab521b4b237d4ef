"""What a site's owner installs: a function that returns a `Task`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer
    from torch.utils.data import DataLoader


@dataclass(frozen=True)
class Task:
    model: "nn.Module"
    """It is copied, and never changed. Without `send_frozen` the copy shares frozen weights."""
    train: "DataLoader[Any]"
    """A batch is (*inputs, target), and the model is called with the inputs.

    Or it is a dict of the model's keywords, with the target under "labels".
    """
    held_out: "DataLoader[Any] | None" = None
    loss: "Callable[[Any, Any], Tensor] | None" = None
    """The mean over a batch, from the model's output and the target.

    None is cross-entropy, of the output's `logits` if it has any. For a dict batch it is the `loss`
    that the model returns, and only then is the model given the labels.
    """
    optimizer: "Callable[[list[Tensor], float], Optimizer] | None" = None
    """From the parameters and the learning rate, anew in each round. None is plain SGD."""


Factory = Callable[[], Task]
