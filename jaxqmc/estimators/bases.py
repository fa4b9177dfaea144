"""Candidate bases for a level's transform, some from the integrand's gradients. All in NumPy."""

import collections

import numpy as np

from jaxqmc.transforms.householder import LowRankUpdate


def step_basis(lengths: np.ndarray, count: int) -> np.ndarray:
    return np.eye(min(count, len(lengths)), len(lengths))


def bridge_basis(lengths: np.ndarray, count: int) -> np.ndarray:
    """Return orthonormal rows in Brownian bridge order: the last value, and then midpoints."""
    roots = np.sqrt(lengths)
    rows, spans = [roots], collections.deque([(0, len(lengths))])
    while spans and len(rows) < count:
        first, last = spans.popleft()
        if last - first > 1:
            middle, row = (first + last) // 2, np.zeros(len(lengths))
            for part, sign in [(slice(first, middle), 1), (slice(middle, last), -1)]:
                row[part] = sign * roots[part] / lengths[part].sum()
            rows.append(row)
            spans += [(first, middle), (middle, last)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def leading_columns(reflections: LowRankUpdate) -> np.ndarray:
    """Return the transform's first columns, one for each reflection, as rows and up to sign."""
    left, right = np.asarray(reflections.left, float), np.asarray(reflections.right, float)
    count = min(left.shape)
    return np.eye(count, left.shape[1]) - right[:, :count].T @ left


def principal_directions(slopes: np.ndarray) -> np.ndarray:
    """Return the principal directions of the gradients `slopes`, as rows, the largest first."""
    return np.linalg.svd(slopes, full_matrices=False)[2]


def by_energy(basis: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Sort the rows of `basis` by the squared size of the gradients along them, largest first."""
    return basis[np.argsort(-np.sum((slopes @ basis.T) ** 2, axis=0), kind="stable")]


def reflections_like(like: LowRankUpdate, directions: np.ndarray) -> LowRankUpdate:
    """Return reflections shaped as `like`, whose first columns are as many `directions` as fit."""
    (count, dim), dtype = like.left.shape, like.left.dtype
    packed, scales = np.linalg.qr(directions[:count].T, mode="raw")
    vectors = np.triu(packed, 1)[: len(scales)] + np.eye(len(scales), packed.shape[1])
    left = np.zeros((count, dim))
    left[: len(scales), : packed.shape[1]] = np.sqrt(scales / 2)[:, None] * vectors
    right = np.linalg.solve(np.eye(count) / 2 + np.triu(left @ left.T, 1), left)
    return like._with(left=left.astype(dtype), right=right.astype(dtype), signs=np.ones(dim, dtype))
