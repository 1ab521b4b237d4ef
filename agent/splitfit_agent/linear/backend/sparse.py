"""A CSR matrix on either back end. The standard has no sparse arrays."""

import warnings
from dataclasses import dataclass
from typing import Any, Protocol, Self

from splitfit_agent.linear.backend import Tensor, is_numpy, namespace
from splitfit_agent.tables.sparse_table import Matrix


class Csr(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def non_zeros(self) -> int: ...

    def __matmul__(self, v: Tensor) -> Tensor: ...

    def squared(self) -> Self:
        """Entry by entry."""

    def weighted_product(self, weights: Tensor, right: Self) -> Tensor:
        """self·diag(weights)·right, dense."""

    def rows(self, chosen: Tensor) -> Self: ...

    def transposed(self) -> Self: ...

    def dense(self) -> Tensor: ...


def csr_beside(other: Tensor, x: Matrix) -> Csr:
    """x on the device of `other`."""
    if is_numpy(other):
        return _SciPyCsr(x)
    xp, device = namespace(other), other.device
    # MKL takes 32-bit indices, and torch would convert wider ones at every product.
    kind = xp.int32 if x.nnz < 2**31 else xp.int64
    ends, indices = (xp.asarray(a, dtype=kind, device=device) for a in (x.indptr, x.indices))
    return _TorchCsr.of(ends, indices, xp.asarray(x.data, device=device), x.shape)


@dataclass(frozen=True)
class _SciPyCsr:
    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def non_zeros(self) -> int:
        return int(self.matrix.nnz)

    def __matmul__(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def squared(self) -> "_SciPyCsr":
        return _SciPyCsr(self._with_values(self.matrix.data**2))

    def weighted_product(self, weights: Tensor, right: "_SciPyCsr") -> Tensor:
        weighted = self._with_values(self.matrix.data * weights[self.matrix.indices])
        return (weighted @ right.matrix).toarray()

    def rows(self, chosen: Tensor) -> "_SciPyCsr":
        return _SciPyCsr(self.matrix[chosen])

    def transposed(self) -> "_SciPyCsr":
        return _SciPyCsr(self.matrix.T.tocsr())

    def dense(self) -> Tensor:
        return self.matrix.toarray()

    def _with_values(self, values: Tensor) -> Any:
        return type(self.matrix)((values, self.matrix.indices, self.matrix.indptr), self.shape)


@dataclass(frozen=True)
class _TorchCsr:
    matrix: Tensor

    @staticmethod
    def of(ends: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> "_TorchCsr":
        import torch

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            matrix = torch.sparse_csr_tensor(
                ends, indices, values, shape, device=values.device, check_invariants=False
            )
        return _TorchCsr(matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def non_zeros(self) -> int:
        return len(self.matrix.values())

    def __matmul__(self, v: Tensor) -> Tensor:
        return self.matrix @ v.contiguous()

    def squared(self) -> "_TorchCsr":
        return self._with_values(self.matrix.values().square())

    def weighted_product(self, weights: Tensor, right: "_TorchCsr") -> Tensor:
        """It goes through COO, whose product needs no MKL."""
        import torch

        weighted = self._with_values(self.matrix.values() * weights[self.matrix.col_indices()])
        return torch.sparse.mm(weighted.matrix.to_sparse(), right.matrix.to_sparse()).to_dense()

    def rows(self, chosen: Tensor) -> "_TorchCsr":
        import torch

        matrix, old_ends = self.matrix, self.matrix.crow_indices()
        starts, counts = old_ends[chosen], old_ends[chosen + 1] - old_ends[chosen]
        ends = torch.cat([counts.new_zeros(1), counts.cumsum(0, dtype=counts.dtype)])
        moves = torch.repeat_interleave(starts - ends[:-1], counts)
        entries = torch.arange(len(moves), device=moves.device) + moves
        shape = len(chosen), self.shape[1]
        return self.of(ends, matrix.col_indices()[entries], matrix.values()[entries], shape)

    def transposed(self) -> "_TorchCsr":
        return _TorchCsr(self.matrix.t().to_sparse_csr())

    def dense(self) -> Tensor:
        return self.matrix.to_dense()

    def _with_values(self, values: Tensor) -> "_TorchCsr":
        return self.of(self.matrix.crow_indices(), self.matrix.col_indices(), values, self.shape)
