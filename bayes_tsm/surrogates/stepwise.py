"""The search for sparse polynomial trends that have much evidence.

Each step costs little more for several responses and starts than for one, so all searches take their steps together.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from bayes_tsm.numerics import TINY, Array
from bayes_tsm.surrogates.evidence import EXACT, trend_evidence

_SPARE_POINTS = 4  # that a sparse trend leaves to the constant and the variance; it has also spent some on choosing
_LOOK_AHEAD = 10  # terms past the best size; enough for one that pays only together with others
_SPANNED, _ZERO_COLUMN = 1e-10, 1e-20  # of a column's own squared length, and of the longest: what rounding leaves

Terms = tuple[int, ...]


def sparse_trends(
    columns: Array, responses: Array, costs: Array, starts: Sequence[Terms], points: int | None = None
) -> list[tuple[Terms, float]]:
    """For each response, the terms with the most posterior probability that stepwise regression finds, and its log.

    `columns` (n, p) and `responses` (n, w) are whitened; column 0 is the constant and is not listed. From each start,
    terms are added greedily well past the best size, since a true term may pay only together with another, and are
    then taken out again one by one. The rows count as so many independent `points`, or all do.
    """
    constant = columns[:, 0] / np.linalg.norm(columns[:, 0])
    x, y = (part.T - np.outer(constant @ part, constant) for part in (columns, responses))
    points = points or len(constant)
    limit = max(points - _SPARE_POINTS, 0)
    grown = _grown(x, y, costs, list(dict.fromkeys(start[:limit] for start in starts)), limit, points)
    distinct = list(dict.fromkeys((row % len(y), tuple(sorted(terms))) for row, terms in enumerate(grown)))
    found = _pruned(x, y[[row for row, _ in distinct]], costs, [terms for _, terms in distinct], max(points - 1, 1))
    return [
        max((own for (row, _), own in zip(distinct, found, strict=True) if row == wanted), key=lambda own: own[1])
        for wanted in range(len(y))
    ]


def _independent(x: Array, start: Terms, floor: Array) -> tuple[list[int], Array]:
    """The terms that those before them do not span, and an orthonormal basis (k, n) of them."""
    terms = list(start)
    while True:
        orthonormal, triangle = np.linalg.qr(x[terms].T)
        if not (spanned := triangle.diagonal() ** 2 <= floor[terms]).any():
            return terms, orthonormal.T
        del terms[int(spanned.argmax())]


def _grown(x: Array, responses: Array, costs: Array, starts: list[Terms], limit: int, points: int) -> list[list[int]]:
    """From each start in turn, for each of the responses (w, n), with the candidates x (p, n)."""
    (count, n), own_lengths = responses.shape, np.einsum("ij,ij->i", x, x)
    floor, y = _SPANNED * own_lengths + _ZERO_COLUMN * own_lengths.max() + TINY, np.tile(responses, (len(starts), 1))
    basis, lengths, chosen = np.zeros((len(y), limit + 1, n)), np.empty((len(y), len(x))), list[list[int]]()
    for start in starts:
        (terms, orthonormal), own = _independent(x, start, floor), slice(len(chosen), len(chosen) + count)
        basis[own, : len(terms)], lengths[own] = orthonormal, own_lengths - floor - np.square(orthonormal @ x.T).sum(0)
        chosen += [terms.copy() for _ in range(count)]
    rows, size = np.arange(len(y)), np.array([len(terms) for terms in chosen])
    residual, exact = _across(y, basis[:, : size.max()]), EXACT * np.einsum("ij,ij->i", y, y)
    correlation, best_size = residual @ x.T, np.repeat([len(start) for start in starts], count)
    profit, best_profit, going = np.zeros(len(y)), np.zeros(len(y)), np.ones(len(y), dtype=bool)
    blocks = np.diff(costs, prepend=np.nan).nonzero()[0]
    while True:
        squares = np.einsum("ij,ij->i", residual, residual)
        going &= (size < np.minimum(limit, best_size + _LOOK_AHEAD)) & (squares > exact)
        if not going.any():
            return chosen
        # Among terms of one cost the best is that which explains most. A spanned one explains less than nothing.
        explained = np.square(correlation) / lengths
        most = np.maximum.reduceat(explained, blocks, -1)
        shares = (most / np.maximum(squares, TINY)[:, None]).clip(0, 1 - 1e-15)
        gains = np.where(most > 0, np.log1p(-shares) * (-0.5 * (points - 2 - size))[:, None] - costs[blocks], -np.inf)
        best = most[rows, gains.argmax(-1)]
        term, going = (explained == best[:, None]).argmax(-1), going & (best > 0)
        profit += gains.max(-1) + np.log(size + 1)
        best_size, best_profit = np.where(profit > best_profit, size + 1, best_size), np.maximum(profit, best_profit)
        known = basis[:, : size.max()]
        direction = _across(_across(x[term], known), known)  # twice is enough for orthogonality to rounding
        direction *= (going / np.sqrt(np.einsum("ij,ij->i", direction, direction) + TINY))[:, None]
        basis[rows, size], size = direction, size + going
        overlap, share = direction @ x.T, np.einsum("ij,ij->i", direction, residual)[:, None]
        lengths -= overlap * overlap
        correlation -= share * overlap
        residual -= share * direction
        for row in going.nonzero()[0]:
            chosen[row].append(int(term[row]))


def _across(vectors: Array, basis: Array) -> Array:
    """What is left of each of the vectors (s, n) outside its own orthonormal rows (s, k, n)."""
    return vectors - ((basis @ vectors[..., None]).swapaxes(1, 2) @ basis)[:, 0]


def _pruned(x: Array, y: Array, costs: Array, trends: list[Terms], freedom: int) -> list[tuple[Terms, float]]:
    """For each row of y (s, n), the best of the ever smaller trends that are left of its own."""
    sizes, rows = np.array([len(terms) for terms in trends]), np.arange(len(y))
    total, most = np.einsum("ij,ij->i", y, y), int(sizes.max())
    inverse, along, own_costs = np.zeros((len(y), most, most)), np.zeros((len(y), most, 1)), np.zeros((len(y), most))
    residuals, removed = np.repeat(total[:, None], most + 1, 1), np.zeros((len(y), most), dtype=int)
    for row, terms in enumerate(map(list, trends)):
        if size := len(terms):
            orthonormal, triangle = np.linalg.qr(x[terms].T)
            inverse[row, :size, :size], own_costs[row, :size] = lapack.dtrtri(triangle)[0], costs[terms]
            along[row, :size, 0] = projected = y[row] @ orthonormal
            residuals[row, 0] = np.square(y[row] - orthonormal @ projected).sum()
    # A shorter trend is padded with terms that go last, and that change nothing when they do.
    barred, floor = np.where(np.arange(most) < sizes[:, None], -own_costs, np.inf), np.maximum(EXACT * total, TINY)
    for step in range(most):
        spreads = np.maximum(np.einsum("sij,sij->si", inverse, inverse), TINY)
        rises = np.square(inverse @ along)[..., 0] / spreads
        loss = np.log1p(rises / np.maximum(residuals[:, step], floor)[:, None])
        removed[:, step] = out = (loss * (0.5 * (freedom - sizes + step))[:, None] + barred).argmin(-1)
        leaving = inverse[rows, out]
        inverse -= inverse @ (leaving / spreads[rows, out, None])[..., None] * leaving[:, None]
        inverse[rows, out], barred[rows, out] = 0.0, np.inf
        residuals[:, step + 1] = residuals[:, step] + rises[rows, out]
    left = np.maximum(sizes[:, None] - np.arange(most + 1.0), 0)
    refunds = np.hstack([np.zeros((len(y), 1)), np.take_along_axis(own_costs, removed, -1).cumsum(-1)])
    scores = trend_evidence(total[:, None], residuals, left, freedom) + gammaln(left + 1) + refunds
    scores = np.where(np.arange(most + 1) <= sizes[:, None], scores - own_costs.sum(-1, keepdims=True), -np.inf)
    return [
        (tuple(sorted(terms[place] for place in order[int(own.argmax()) : len(terms)])), float(own.max()))
        for terms, order, own in zip(trends, removed.tolist(), scores, strict=True)
    ]
