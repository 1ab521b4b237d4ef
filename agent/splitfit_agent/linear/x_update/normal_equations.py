"""Solves (AᵀWA/N + M) v = b, the system inside every x-update."""

import math

from splitfit_agent.linear.backend import Tensor
from splitfit_agent.linear.backend.matrices import Solve, cholesky, diagonal, diagonal_matrix
from splitfit_agent.linear.class_design import ClassDesign
from splitfit_agent.linear.local_problem import LocalProblem
from splitfit_agent.linear.sparse_design import AnyDesign

LARGEST_FACTOR = 3000
"""The order of the largest matrix that is factorised for a diagonal metric: 72 MB."""


def times(metric: Tensor, v: Tensor) -> Tensor:
    return metric * v if metric.ndim == 1 else metric @ v


def factorise(problem: LocalProblem, weights: Tensor, metric: Tensor) -> Solve:
    design = problem.design
    if metric.ndim == 2:
        return _cholesky(problem.hessian(weights) + metric)
    # The lemma needs a curvature for each row, and risk sets couple the rows.
    wide = design.rows < min(design.columns, LARGEST_FACTOR) and problem.rule.target != "events"
    if wide and not isinstance(design, ClassDesign):
        return _inversion_lemma(problem, design, weights, metric)
    if design.columns > LARGEST_FACTOR:
        return _conjugate_gradients(problem, weights, metric)
    return _cholesky(problem.hessian(weights) + diagonal_matrix(metric))


def _cholesky(matrix: Tensor) -> Solve:
    # Rounding can leave the matrix indefinite. Past the last ridge it is not finite, and
    # neither is the reply, which the site then reports as an overflow.
    for ridge in (1e-14, 1e-12, 1e-9, 1e-6, 1.0):
        if solve := cholesky(matrix):
            return solve
        diagonal(matrix)[...] *= 1 + ridge
    return lambda b: b * math.nan


def _inversion_lemma(
    problem: LocalProblem, design: AnyDesign, weights: Tensor, metric: Tensor
) -> Solve:
    """(M + BᵀB)⁻¹ = M⁻¹ − M⁻¹Bᵀ(I + BM⁻¹Bᵀ)⁻¹BM⁻¹, for B = √(W/N)·A."""
    roots = problem.xp.sqrt(problem.weighted(weights))
    if problem.rule.quadratic:
        # Its factor is kept for as long as the metric, so the kernel would never be read again.
        inner = design.kernel(1 / metric)
    else:
        kernel = problem.cached("kernel", metric, lambda: design.kernel(1 / metric))
        inner = problem.xp.asarray(kernel, device=kernel.device, copy=True)
    inner *= roots[:, None]
    inner *= roots
    diagonal(inner)[...] += 1
    solve_inner = _cholesky(inner)

    def solve(b: Tensor) -> Tensor:
        rows = roots * solve_inner(roots * design.times(b / metric))
        return (b - design.transposed_times(rows)) / metric

    return solve


def _conjugate_gradients(problem: LocalProblem, weights: Tensor, metric: Tensor) -> Solve:
    scales = problem.hessian_diagonal(weights) + metric

    def solve(b: Tensor) -> Tensor:
        v, residual, direction = problem.xp.zeros_like(b), b, b / scales
        size = first_size = residual @ direction
        for _ in range(500):
            if not size > 1e-14 * first_size:
                break
            image = problem.gradient(problem.slope_change(weights, direction)) + metric * direction
            length = size / (direction @ image)
            v, residual = v + length * direction, residual - length * image
            size, last_size = residual @ (residual / scales), size
            direction = residual / scales + size / last_size * direction
        return v

    return solve
