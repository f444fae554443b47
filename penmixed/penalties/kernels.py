"""Compiled steps for β on the working set's Gram matrix.

The matrix is ordered: unpenalised columns, the response, penalised columns. `coef` follows it,
with -1 for the response, so that the residual is minus the columns times `coef`.
"""

import numpy as np

from penmixed.runtime.jit import kernel


@kernel
def eliminate_free(gram: np.ndarray, n_free: int) -> None:
    """Partial Cholesky: the first rows become the factor, the rest the Schur complement."""
    size = len(gram)
    for j in range(n_free):
        pivot = np.sqrt(gram[j, j])
        for k in range(size):
            gram[j, k] /= pivot
        for i in range(j + 1, size):
            multiplier = gram[j, i]
            for k in range(size):
                gram[i, k] -= multiplier * gram[j, k]


@kernel
def recover_free(gram: np.ndarray, n_free: int, coef: np.ndarray) -> None:
    for j in range(n_free - 1, -1, -1):
        total = 0.0
        for k in range(j + 1, len(gram)):
            total -= gram[j, k] * coef[k]
        coef[j] = total / gram[j, j]


@kernel
def descend(
    gram: np.ndarray,
    coef: np.ndarray,
    columns: np.ndarray,
    thresholds: np.ndarray,
    curvatures: np.ndarray,
    mu: float,
    pieces: np.ndarray,
    tolerance: float,
    max_sweeps: int,
    work: np.ndarray,
    numbers: np.ndarray,
) -> tuple[float, bool]:
    """Coordinate descent with Newton steps; returns the penalty and whether KKT holds.

    With τ = μ·threshold and c = curvature, the penalty's derivative at t = |β| is aτ + bct on
    the piece (a, b, end) that reaches up to t = end·τ/c. The zeroed scratch arrays are as wide
    as `gram`: `work` has four more rows, and `numbers` has two.
    """
    size, count = len(gram), len(columns)
    start = size - count
    slope, taus, bends, piece = work[size], work[size + 1], work[size + 2], numbers[0]
    concavity = 0.0
    for k in range(len(pieces)):
        concavity = max(concavity, -pieces[k, 1])
    for j in range(start - 1, size):
        value = coef[j]
        if value != 0.0:
            for k in range(size):
                slope[k] -= gram[j, k] * value
        if j >= start:
            taus[j], bends[j] = mu * thresholds[columns[j - start]], curvatures[columns[j - start]]
    penalty, optimal, patience = 0.0, False, 0
    for _ in range(max_sweeps):
        reshaped = False
        for j in range(start, size):
            # A curvature above the penalty's concavity keeps each update a descent.
            stiffness = max(gram[j, j], 1.1 * concavity * bends[j])
            pull = slope[j] + stiffness * coef[j]
            value, k = 0.0, 0
            if abs(pull) > taus[j] and stiffness > 0.0:
                while True:
                    value = abs(pull) - pieces[k, 0] * taus[j]
                    value /= stiffness + pieces[k, 1] * bends[j]
                    if k == len(pieces) - 1 or value * bends[j] <= pieces[k, 2] * taus[j]:
                        break
                    k += 1
                value = value if pull > 0.0 else -value
            change = value - coef[j]
            if change != 0.0:
                reshaped = reshaped or value * coef[j] <= 0.0 or k != piece[j]
                coef[j] = value
                for i in range(size):
                    slope[i] -= gram[j, i] * change
            piece[j] = k
        patience -= 1
        if patience <= 0 and (not reshaped or patience < -8):
            # A factorisation costs about as much as this many sweeps.
            patience = _newton_step(gram, coef, start, pieces, work, numbers) // 16

        worst = magnitude = penalty = 0.0
        for j in range(start, size):
            t, low = abs(coef[j]), 0.0
            excess = abs(slope[j]) - taus[j]
            if t > 0.0:
                for k in range(piece[j] + 1):
                    high = t if k == piece[j] else pieces[k, 2] * taus[j] / bends[j]
                    middle = 0.5 * (low + high) * pieces[k, 1] * bends[j]
                    penalty += (high - low) * (pieces[k, 0] * taus[j] + middle)
                    low = high
                force = pieces[piece[j], 0] * taus[j] + pieces[piece[j], 1] * bends[j] * t
                excess = abs(slope[j] - (force if coef[j] > 0.0 else -force))
            if gram[j, j] > 0.0:
                worst = max(worst, excess / np.sqrt(gram[j, j]))
                magnitude += t * np.sqrt(gram[j, j])
        optimal = worst <= tolerance + 1e-15 * magnitude
        if optimal:
            break
    return penalty, optimal


@kernel
def _newton_step(
    gram: np.ndarray,
    coef: np.ndarray,
    start: int,
    pieces: np.ndarray,
    factor: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Move the non-zero coefficients to their optimum, or until one leaves its piece."""
    size, count = len(gram), 0
    slope, taus, bends, step = factor[size], factor[size + 1], factor[size + 2], factor[size + 3]
    piece, active = numbers[0], numbers[1]
    for j in range(start, len(gram)):
        if coef[j] != 0.0:
            active[count] = j
            count += 1
    for a in range(count):
        j = active[a]
        bend = pieces[piece[j], 1] * bends[j]
        push = pieces[piece[j], 0] * taus[j]
        remainder = slope[j] - bend * coef[j] - (push if coef[j] > 0.0 else -push)
        pivot = gram[j, j] + bend
        for b in range(a):
            total = gram[j, active[b]]
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            total *= factor[b, b]
            factor[a, b] = total
            pivot -= total * total
            remainder -= total * step[b]
        if not pivot > -1e-6 * gram[j, j]:
            return count
        # Dependent columns get a long step, which ends where the first of them drops out.
        factor[a, a] = 1.0 / np.sqrt(max(pivot, 1e-12 * gram[j, j]))
        step[a] = remainder * factor[a, a]
    length, blocked = 1.0, -1
    for a in range(count - 1, -1, -1):
        move = step[a] * factor[a, a]
        step[a] = move
        for b in range(a):
            step[b] -= factor[a, b] * move
        j = active[a]
        growth, edge = (move if coef[j] > 0.0 else -move), piece[j]
        if growth < 0.0:
            edge -= 1
        if growth != 0.0 and edge < len(pieces) - 1:
            wall = 0.0 if edge < 0 else pieces[edge, 2] * taus[j] / bends[j]
            if (wall - abs(coef[j])) / growth < length:
                length = (wall - abs(coef[j])) / growth
                blocked = a if edge < 0 else -1
    for a in range(count):
        j = active[a]
        change = -coef[j] if a == blocked else length * step[a]
        coef[j] += change
        for i in range(len(gram)):
            slope[i] -= gram[j, i] * change
    return count


@kernel
def descend_groups(
    gram: np.ndarray,
    slope: np.ndarray,
    coef: np.ndarray,
    pull: np.ndarray,
    bounds: np.ndarray,
    mu: float,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Block descent under μΣ‖β_g‖, where each group's block of `gram` is diagonal."""
    for _ in range(max_sweeps):
        moved = magnitude = 0.0
        for g in range(len(bounds) - 1):
            norm = 0.0
            for j in range(bounds[g], bounds[g + 1]):
                pull[j] = slope[j] + gram[j, j] * coef[j]
                norm += pull[j] * pull[j]
            # The block's length t solves Σ pull²/(G·t + μ)² = 1; Newton converges from below.
            length = 0.0
            for _ in range(100 if norm > mu * mu else 0):
                total = derivative = 0.0
                for j in range(bounds[g], bounds[g + 1]):
                    share = (pull[j] / (gram[j, j] * length + mu)) ** 2
                    total += share
                    derivative += share * gram[j, j] / (gram[j, j] * length + mu)
                increase = total * (np.sqrt(total) - 1.0) / derivative
                length += increase
                if increase <= 1e-14 * length:
                    break
            for j in range(bounds[g], bounds[g + 1]):
                change = pull[j] * length / (gram[j, j] * length + mu) - coef[j]
                if change != 0.0:
                    coef[j] += change
                    moved += abs(change) * np.sqrt(abs(gram[j, j]))
                    magnitude += abs(coef[j]) * np.sqrt(abs(gram[j, j]))
                    for i in range(len(coef)):
                        slope[i] -= gram[j, i] * change
        if moved <= tolerance + 1e-14 * magnitude:
            return True
    return False


@kernel
def profile_scale(
    traces: np.ndarray, slopes: np.ndarray, information: np.ndarray, scale: float, df: int
) -> None:
    """Overwrite with the gradient and average information of ½ log|H| + ½ df log rᵀH⁻¹r."""
    for a in range(len(traces)):
        traces[a] = 0.5 * (traces[a] - slopes[a] / scale)
        for b in range(len(traces)):
            profiled = information[a, b] - slopes[a] * (slopes[b] / (scale * df))
            information[a, b] = 0.5 * profiled / scale
