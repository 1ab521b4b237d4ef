"""What a trainer knows between rounds."""

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from splitfit_coordinator.methods.network import scoring
from splitfit_coordinator.methods.network.aggregator import Aggregator
from splitfit_coordinator.methods.network.divergence import Watch
from splitfit_coordinator.methods.network.scales import Scales
from splitfit_core.arrays import Arrays
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import DEFAULT_ROUNDS, Training


class TrainerState(Struct):
    """The model is in the open round's query and nowhere else, so a checkpoint holds it once."""

    spec: FitSpec
    sites: tuple[str, ...]
    tensors: tuple[TensorSpec, ...]
    without_held_out: tuple[str, ...]
    rho: float
    aggregator: Aggregator = field(name="consensus")
    frozen: NDArray[np.uint32]
    rows: float = 0.0
    trained: int = 0
    withholding: tuple[str, ...] = ()
    """Those of `without_held_out` that do hold rows out, but too few."""
    joining: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    """For the result."""
    scales: Scales | None = None
    saved: Arrays | None = None
    """The analyst's weights, until they take the place of the sites' first."""
    best: scoring.Best | None = None
    watch: Watch = field(default_factory=Watch)
    residuals: tuple[float, float] = (0.0, 0.0)
    """Of the last round of training."""

    @property
    def terms(self) -> Training:
        assert self.spec.training is not None
        return self.spec.training

    @property
    def rounds(self) -> int:
        return self.spec.max_rounds or DEFAULT_ROUNDS
