"""The kernel imbalance of any weights, on rows that may be partitioned."""

from collections.abc import Callable

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.points import Points, learn_bandwidth
from gkrls_causal.compute.rows import Block
from gkrls_causal.compute.threads import threads
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kernels.gaussian import EXACT_ROWS, SKETCH_SIZE, gaussian_kernel, kernel_product
from gkrls_causal.kernels.sketches import landmark_root, pivoted_cholesky

_PIVOT_ROWS = 8000


def kernel_imbalance(
    data: Dataset, points: Points, contrasts: Callable[[Block], Matrix], bandwidth: float | None
) -> tuple[Vector, Finding]:
    """sqrt(a'Ka) for each column a of `contrasts`, and a note of the kernel."""
    with threads():
        bandwidth = bandwidth or learn_bandwidth(data, points)
        width, words = np.sqrt(bandwidth), f"The imbalance is at bandwidth {bandwidth:.4g}"
        if data.n <= EXACT_ROWS:
            block = data.rows.collect()
            z, a = points(block) / width, contrasts(block)
            squares = np.einsum("ij,ij->j", a, kernel_product(z, z, a))
            return np.sqrt(np.maximum(squares, 0)), note(
                "Method", "exact_imbalance", words, bandwidth=bandwidth
            )

        rng = np.random.default_rng(0)
        sample = points(data.rows.sample(_PIVOT_ROWS, rng)) / width
        landmarks = sample[pivoted_cholesky(sample, SKETCH_SIZE, rng).pivots]
        kept, root = landmark_root(gaussian_kernel(landmarks, landmarks))
        landmarks = landmarks[kept]

        def sums(block: Block) -> tuple[Matrix, Vector]:
            features, a = gaussian_kernel(points(block) / width, landmarks) @ root, contrasts(block)
            return features.T @ a, np.maximum(1 - np.einsum("ij,ij->i", features, features), 0) @ a**2

        sketched, remainder = data.rows.sum(sums)
        words += f", estimated from {len(landmarks)} landmarks"
        kernel = note("Method", "sketched_imbalance", words, bandwidth=bandwidth, n_landmarks=len(landmarks))
        return np.sqrt((sketched**2).sum(axis=0) + remainder), kernel
