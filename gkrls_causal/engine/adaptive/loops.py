"""The compiled loops of the search for products."""

import numpy as np

from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

ABOVE, BELOW, RISE, FALL, LINE = range(5)
"""The kinds of factor: x > t, x <= t, max(x - t, 0), max(t - x, 0), and x. Its code is 5 * bin + kind."""

_FEWEST_IN_STEP, _FEWEST_IN_HINGE = 5, 12
_PER_PARENT = 4


@compiled
def fill_products(x: Matrix, factors: Indices, owners: Indices, knots: Vector, root: Vector) -> Matrix:
    """For each row of `factors`, their product times `root`. A negative code is no factor."""
    zero, out = x.dtype.type(0), np.empty((len(factors), len(root)), x.dtype)
    for term in range(len(factors)):
        row = out[term]
        for i in range(len(row)):
            row[i] = root[i]
        for code in factors[term]:
            if code < 0:
                break
            values, knot, kind = x[owners[code // 5]], x.dtype.type(knots[code // 5]), code % 5
            if kind <= BELOW:
                for i in range(len(row)):
                    row[i] = row[i] if (values[i] > knot) == (kind == ABOVE) else zero
            else:
                sign = x.dtype.type(-1 if kind == FALL else 1)
                floor, shift = (x.dtype.type(-np.inf), zero) if kind == LINE else (zero, knot)
                for i in range(len(row)):
                    row[i] *= max(sign * (values[i] - shift), floor)
    return out


@compiled
def scan_parents(
    parents: Matrix,
    residual: Vector,
    rows: Indices,
    starts: Indices,
    entries: Array,
    edges: Indices,
    usual: Indices,
    centres: Vector,
    knots: Vector,
    sums: Matrix,
    gains: Array,
    best: Array,
) -> None:
    """For each parent and covariate, the fall in squared error from its best step, best hinge, and line.

    Parents and residuals carry their root weights. A row's `entries` are its bins other than the `usual`
    ones, whose sums are found by subtraction. Steps and hinges are scored beyond the parent and its line.
    """
    for k in range(len(parents)):
        for b in range(len(sums)):
            sums[b, 0] = sums[b, 1] = sums[b, 2] = 0.0
        total = mass = count = 0.0
        for i in range(len(rows)):
            value = parents[k, i]
            if value != 0:
                g, h = value * residual[i], value * value
                total, mass, count = total + g, mass + h, count + 1
                for at in range(np.uint64(starts[rows[i]]), np.uint64(starts[rows[i] + 1])):
                    b = entries[at]
                    sums[b, 0] += g
                    sums[b, 1] += h
                    sums[b, 2] += 1.0
        if count < 2 * _FEWEST_IN_STEP:
            continue
        for j in range(len(usual)):
            first, stop = edges[j], edges[j + 1]
            g, h, c = total, mass, count
            for b in range(first, stop):
                g, h, c = g - sums[b, 0], h - sums[b, 1], c - sums[b, 2]
            sums[usual[j], 0], sums[usual[j], 1], sums[usual[j], 2] = g, h, c
            if max(c, sums[first, 2], sums[stop - 1, 2]) > count - _FEWEST_IN_STEP:
                continue
            mean = spread = slope = 0.0
            for b in range(first, stop):
                mean += sums[b, 1] * centres[b] / mass
            for b in range(first, stop):
                spread += sums[b, 1] * (centres[b] - mean) ** 2
                slope += sums[b, 0] * (centres[b] - mean)
            if spread < 1e-9 * mass:
                continue
            gains[k, j, 2] = slope * slope / spread
            per_mass, per_spread = 1 / mass, 1 / spread
            g0 = g1 = h0 = h1 = h2 = c = 0.0
            for b in range(stop - 1, first, -1):
                x, g, h = centres[b] - mean, sums[b, 0], sums[b, 1]
                g0, g1, h0, h1, h2, c = g0 + g, g1 + g * x, h0 + h, h1 + h * x, h2 + h * x * x, c + sums[b, 2]
                fewest = min(c, count - c)
                size = h0 - h0 * h0 * per_mass - h1 * h1 * per_spread
                pull = (g0 - h0 * total * per_mass - h1 * slope * per_spread) ** 2
                if fewest >= _FEWEST_IN_STEP and size > 1e-6 * mass and pull > gains[k, j, 0] * size:
                    gains[k, j, 0], best[k, j, 0] = pull / size, b - 1
                t = knots[b - 1] - mean
                level, tilt = h1 - t * h0, h2 - t * h1
                size = tilt - t * level - level * level * per_mass - tilt * tilt * per_spread
                pull = (g1 - t * g0 - level * total * per_mass - tilt * slope * per_spread) ** 2
                if fewest >= _FEWEST_IN_HINGE and size > 1e-6 * spread and pull > gains[k, j, 1] * size:
                    gains[k, j, 1], best[k, j, 1] = pull / size, b - 1


@compiled
def best_children(gains: Array, best: Array, is_hidden: Mask, least: float) -> tuple[Vector, Vector, Indices]:
    """Each parent's best gain. Then, for its best few covariates, the gains that pass `least`.

    A child is given by its parent, its covariate, its kind and its knot.
    """
    n_parents, p, _ = gains.shape
    promise, tops, count = np.zeros(n_parents), np.zeros(p), 0
    found, children = (
        np.empty(3 * _PER_PARENT * n_parents),
        np.empty((3 * _PER_PARENT * n_parents, 4), np.intp),
    )
    for k in range(n_parents):
        for j in range(p):
            step, hinge, line = gains[k, j, 0], gains[k, j, 1], gains[k, j, 2]
            promise[k] = max(promise[k], step, hinge, line)
            tops[j] = 0.0 if is_hidden[k, j] else max(step, hinge, line)
            # A step is scored beyond the line, which it may replace.
            gains[k, j, 0] = max(step, line / 2) if step > 0 else 0.0
        for _ in range(_PER_PARENT):
            top = 0
            for j in range(p):
                top = j if tops[j] > tops[top] else top
            for kind in range(3 if tops[top] > least else 0):
                if gains[k, top, kind] > least:
                    child, found[count] = children[count], gains[k, top, kind]
                    child[0], child[1], child[2], child[3] = k, top, kind, best[k, top, kind % 2]
                    count += 1
            tops[top] = 0.0
    return promise, found[:count], children[:count]


@compiled
def complete_columns(columns: Matrix, plain: Matrix, root: Vector, response: Vector) -> None:
    """The first rows become the `plain` columns, and the last the `response`."""
    for i in range(len(root)):
        columns[len(columns) - 1, i] = response[i]
    for j in range(len(plain)):
        for i in range(len(root)):
            columns[j, i] = plain[j, i] * root[i]


@compiled
def combine(columns: Matrix, coefficients: Vector, root: Vector, level: float) -> Vector:
    """The fitted values, from root-weighted columns."""
    fitted = np.zeros(len(root))
    for j in range(len(coefficients)):
        coefficient, column = coefficients[j], columns[j]
        if coefficient != 0:
            for i in range(len(root)):
                fitted[i] += coefficient * column[i]
    for i in range(len(root)):
        fitted[i] = level + fitted[i] / root[i]
    return fitted


@compiled
def score_variances(columns: Matrix, root: Vector, residual: Vector, sampling: Vector, out: Matrix) -> None:
    """Centre root-weighted columns. Write each one's mean, and two variances of its score per unit of size.

    The first is what the sampling weights imply. The second is the jackknife's, which unequal noise raises.
    """
    real = columns.dtype.type
    mass, one, two, eight = real(0), real(1), real(2), real(8)
    for i in range(len(root)):
        mass += root[i] * root[i]
    for k in range(len(columns)):
        column, size = columns[k], real(1e-30)
        mean = pull = implied = observed = real(0)
        for i in range(len(root)):
            mean += column[i] * root[i]
        mean /= mass
        for i in range(len(root)):
            column[i] -= mean * root[i]
            size += column[i] * column[i]
            pull += column[i] * residual[i]
        slope, per_size = pull / size, one / size
        for i in range(len(root)):
            share, left = column[i] * column[i] * per_size, residual[i] - slope * column[i]
            implied += share * sampling[i]
            observed += share * left * left * (one + share * (two + eight * share))
        out[k, 0], out[k, 1], out[k, 2] = mean, implied, observed
