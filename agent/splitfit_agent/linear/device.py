"""Where a site computes: with torch, on the CPU or a GPU, or with NumPy."""

import logging
from functools import cache, cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

from splitfit_core.errors import InputError
from splitfit_core.libraries import is_installed, require

if TYPE_CHECKING:
    import torch

log = logging.getLogger(__name__)

_NAMES = ("auto", "cpu", "cuda", "numpy")


class Device:
    """torch takes seconds and much memory to import, so only a first use does."""

    def __init__(self, name: str) -> None:
        self.name = name
        """As it was asked for, or "numpy" where torch is not installed."""

    def __str__(self) -> str:
        return "numpy" if self._is_numpy else self.torch.type

    def tensor(self, array: Any) -> Any:
        """A NumPy array on this device. On the CPU it is not copied."""
        if self._is_numpy:
            return array
        import torch

        return torch.as_tensor(array, device=self.torch)

    @cached_property
    def torch(self) -> "torch.device":
        """A network needs torch whatever the choice, and takes "numpy" for the CPU."""
        if problem := _why_torch_does_not_load():
            raise InputError(f"{problem}; install it again.")
        import torch

        if self.name in ("auto", "cuda") and torch.cuda.is_available():
            gpu = torch.device("cuda")
            if (fault := _fault(gpu)) is None:
                return gpu
            problem = (
                f"torch finds a CUDA device and cannot compute on it ({fault}); install a build of "
                "torch for this GPU, or use --device cpu."
            )
            if self.name == "cuda":
                raise InputError(problem)
            _warn_once(f"computing on the CPU: {problem}")
        elif self.name == "cuda":
            raise InputError("torch finds no CUDA device here; use --device cpu.")
        return torch.device("cpu")

    @cached_property
    def _is_numpy(self) -> bool:
        if self.name == "numpy":
            return True
        if problem := _why_torch_does_not_load():
            _warn_once(f"computing with NumPy: {problem}.")
        return problem is not None


def choose_device(name: str) -> Device:
    if name not in _NAMES:
        raise InputError(f'there is no device "{name}"; choose from {", ".join(_NAMES)}.')
    if name != "cuda":
        return Device(name if name == "numpy" or is_installed("torch") else "numpy")
    require("--device cuda", "torch")
    # A GPU that was asked for by name is tried now, and not in the first job.
    device = Device(name)
    log.debug("computing on %s", device.torch)
    return device


def _why_torch_does_not_load() -> str | None:
    try:
        import_module("torch")
    except (ImportError, OSError) as error:
        return f"torch is installed and does not load ({error})"
    return None


def _fault(device: "torch.device") -> str | None:
    """A GPU counts as available even if this build has no kernels for it, or it is full."""
    import torch

    try:
        ones = torch.ones(2, 2, dtype=torch.float64, device=device)
        # Kernels report their errors late, so the result has to be fetched.
        (ones @ ones).sum().item()
    except Exception as error:  # torch has no one type for these.
        return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
    return None


@cache
def _warn_once(message: str) -> None:
    """Every site in a process chooses its device."""
    log.warning("%s", message)
