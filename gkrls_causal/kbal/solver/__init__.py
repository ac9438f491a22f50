"""Finding balancing weights: the basis, the dual problem and the search over dimensions."""
