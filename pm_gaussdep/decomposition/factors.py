"""Cholesky factors of covariances: for one matrix, for long batches of small ones, and for tensors.

Shapes are always ``(..., rows, columns)``. One matrix, or a batch of large ones, goes to LAPACK.
For a long batch of small matrices LAPACK spends longer on the calls than on the arithmetic, so
those are worked a row at a time across the batch, which is fastest when the batch runs along
memory (see `pack`). The same row-wise code serves a small tensor that has been split into an object
array of its entries (see `entries`), whose gradient then compiles about ten times sooner.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import blas, lapack, solve_triangular

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.types import Array, Floats

#: The widest matrix that is worked across the batch, and the batch per row that repays it.
_SMALL = 40
_BATCH_PER_ROW = 2


def _is_one_matrix(matrices: Array) -> bool:
    return type(matrices) is np.ndarray and matrices.ndim == 2 and matrices.dtype.kind == "f"


def _across_batch(matrices: Array) -> bool:
    width = max(matrices.shape[-2:])
    long = math.prod(matrices.shape[:-2]) >= _BATCH_PER_ROW * width
    return width <= 3 or matrices.dtype == object or (width <= _SMALL and long)


def zeros(batch: tuple[int, ...], rows: int, columns: int, dtype: DTypeLike = float) -> Array:
    """Return a batch of zero matrices in which the batch runs along memory."""
    return np.zeros((rows, columns, *batch), dtype).transpose(*range(2, len(batch) + 2), 0, 1)


def pack(matrices: Array) -> Array:
    """Return the same numbers in the layout that suits their size."""
    if not _across_batch(matrices):
        return np.ascontiguousarray(matrices)
    packed = zeros(matrices.shape[:-2], *matrices.shape[-2:])
    packed[...] = matrices
    return packed


def entries(tensor: Array, positions: Sequence[int]) -> Array:
    """Return the chosen rows and columns of a tensor as a matrix of separate tensors."""
    matrix = np.empty((len(positions), len(positions)), dtype=object)
    for i, j in np.ndindex(matrix.shape):
        matrix[i, j] = tensor[..., positions[i], positions[j]]
    return matrix


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix."""
    return backend(matrices).diagonal(matrices)


def matmul(left: Array, right: Array) -> Array:
    """Return the matrix products."""
    single = _is_one_matrix(left) and _is_one_matrix(right)
    if single or is_tensor(left) or not (_across_batch(left) or _across_batch(right)):
        return left @ right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    out = zeros(batch, left.shape[-2], right.shape[-1], left.dtype)
    return np.einsum("...ij,...jk->...ik", left, right, out=out)


def gram(rows: Array) -> Array:
    """Return ``rows @ rows.T`` for each matrix."""
    return matmul(rows, rows.mT)


def cholesky(matrices: Array) -> Array:
    """Return lower Cholesky factors. One that does not exist has NaN or 0 on its diagonal."""
    if _is_one_matrix(matrices):
        upper, failed = lapack.dpotrf(matrices.T)
        if failed:
            upper[failed - 1 :, failed - 1 :] = np.nan
        return upper.T
    if is_tensor(matrices):
        return backend(matrices).cholesky(matrices)
    size = matrices.shape[-1]
    if not _across_batch(matrices):
        factors = np.empty(matrices.shape)
        for index in np.ndindex(matrices.shape[:-2]):
            factors[index] = cholesky(matrices[index])
        return factors
    factors = zeros(matrices.shape[:-2], size, size, matrices.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(size):
            column = matrices[..., j:, j]
            if j:
                known = factors[..., j:, :j]
                column = column - np.einsum("...ik,...k->...i", known, known[..., 0, :])
            factors[..., j, j : j + 1] = np.sqrt(column[..., :1])
            factors[..., j + 1 :, j] = column[..., 1:] / factors[..., j, j, None]
    return factors


def solve_lower(factors: Array, right: Array) -> Array:
    """Return ``inv(factors) @ right`` for lower triangular ``factors`` with the same batch."""
    if _is_one_matrix(factors):
        return blas.dtrsm(1.0, factors, right, lower=True)
    if is_tensor(factors):
        return backend(factors).solve_lower(factors, right)
    if not _across_batch(factors):
        return solve_triangular(factors, right, lower=True, check_finite=False)
    solution = zeros(factors.shape[:-2], right.shape[-2], right.shape[-1], right.dtype)
    for i in range(right.shape[-2]):
        row = right[..., i, :]
        if i:
            row = row - np.einsum("...k,...kj->...j", factors[..., i, :i], solution[..., :i, :])
        solution[..., i, :] = row / factors[..., i, i, None]
    return solution


def log_volume(factors: Array) -> Array:
    """Return half the log-determinant of the matrices that have these triangular factors."""
    if _is_one_matrix(factors):
        return np.add.reduce(np.log(factors.diagonal()))
    return backend(factors).xp.log(diagonal(factors)).sum(axis=-1)


def log_singular_values(matrices: Array) -> Array:
    """Return the logarithms of the singular values of square matrices.

    Unlike that of the eigenvalues, their gradient is finite where values coincide.
    """
    if not is_tensor(matrices) and matrices.dtype == object:
        xp = backend(matrices[0, 0]).xp
        matrices = xp.stack([xp.stack(list(row), axis=-1) for row in matrices], axis=-2)
    xp = backend(matrices).xp
    broken = xp.isnan(matrices) | xp.isinf(matrices)  # svd would raise, and stop a sampler
    return xp.log(xp.linalg.svd(xp.where(broken, 1.0, matrices), compute_uv=False))


def posterior_noise(size: int, dof: float, draws: int, rng: np.random.Generator) -> Floats:
    """Return Bartlett's (1933) factors of inverse-Wishart draws, if the sample covariance is I."""
    inverse = np.tril(rng.standard_normal((draws, size, size)), -1)
    inverse[:, range(size), range(size)] = np.sqrt(
        rng.chisquare(dof - np.arange(size)[::-1], (draws, size))
    )
    return solve_lower(pack(inverse), np.broadcast_to(np.sqrt(dof) * np.eye(size), inverse.shape))
