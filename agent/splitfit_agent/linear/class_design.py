"""One design matrix for several classes. z holds one class's coefficients after another's."""

from splitfit_agent.linear.backend import Tensor, contiguous, namespace, zeros_beside
from splitfit_agent.linear.backend.matrices import diagonal
from splitfit_agent.linear.sparse_design import AnyDesign


class ClassDesign:
    def __init__(self, design: AnyDesign, classes: int) -> None:
        self._design, self._classes = design, classes
        self.rows, self.columns = design.rows, classes * design.columns

    def times(self, v: Tensor) -> Tensor:
        xp = namespace(v)
        parts = xp.reshape(v, (self._classes, -1))
        return xp.stack([self._design.times(part) for part in parts], axis=1)

    def transposed_times(self, u: Tensor) -> Tensor:
        return namespace(u).concat([self._design.transposed_times(contiguous(c)) for c in u.T])

    def gram(self, weights: Tensor) -> Tensor:
        """`weights` has a symmetric matrix for each row."""
        size = self._design.columns
        gram = zeros_beside(weights, self._classes, size, self._classes, size)
        for k in range(self._classes):
            for j in range(k + 1):
                gram[k, :, j] = gram[j, :, k] = self._design.gram(contiguous(weights[:, k, j]))
        return namespace(gram).reshape(gram, (self.columns, self.columns))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        own = contiguous(diagonal(weights).T)
        return namespace(own).concat([self._design.gram_diagonal(part) for part in own])
