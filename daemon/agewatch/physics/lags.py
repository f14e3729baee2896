"""First-order lags driven by steps, solved exactly, and integrals along their paths."""

from collections.abc import Callable

import numpy as np

from agewatch.physics import Floats

# Three-point Gauss-Legendre on [0, 1].
_NODES = (0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0]))[:, None]
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
# Panel edges, in shortest time constants. A lag moves fastest just after a step, so the panels start narrow.
_PANELS = np.concatenate(([0.0], 0.08 * np.cumsum(1.3 ** np.arange(100))))


def follow(start: Floats, decay: Floats, drive: Floats) -> Floats:
    """Solve x[i+1] = decay[i]·x[i] + drive[i] along the last axis, and return x with `start` in front.

    Neighbouring steps are composed in pairs, then fours and so on, which takes a few passes over whole arrays.
    """
    shape = (*start.shape, drive.shape[-1] + 1)
    path, memory = np.empty(shape), np.zeros(shape)
    path[..., 0], path[..., 1:], memory[..., 1:] = start, drive, decay
    # Each row starts with no memory, so the rows can be solved end to end as one.
    flat, memory, span = path.ravel(), memory.ravel(), 1
    while span < shape[-1]:
        flat[span:] += memory[span:] * flat[:-span]
        memory[span:] = memory[span:] * memory[:-span]
        span *= 2
        if span >= 512 and memory.max() < 1e-18:
            break
    return path


def integrate(
    rate: Callable[[Floats], Floats], level: Floats, excess: Floats, tau: Floats, length: Floats
) -> tuple[Floats, Floats]:
    """For each step, return the integral of rate(y) and the highest y, where y = level + Σ excess·exp(−t/tau).

    `excess` and `tau` have a row for each lag, and `tau` may have one column for all steps. A step's
    result depends on that step alone, never on its neighbours.
    """
    if not len(length):
        return np.zeros(0), np.zeros(0)
    shortest = tau.min(axis=0)
    initial = level + excess.sum(axis=0)
    if (length <= _PANELS[1] * shortest).all():
        area, peak = _panels(rate, level, excess, tau, length * _NODES, length)
        return area, np.maximum(peak, initial)
    counts = np.maximum(np.searchsorted(_PANELS, length / shortest), 1)
    first = np.cumsum(counts) - counts
    step = np.repeat(np.arange(len(length)), counts)
    panel = np.arange(len(step)) - first[step]
    if tau.shape[1] > 1:
        tau, shortest = tau[:, step], shortest[step]
    begin = _PANELS[panel] * shortest
    width = np.minimum(_PANELS[panel + 1] * shortest, length[step]) - begin
    area, peak = _panels(rate, level[step], excess[:, step], tau, begin + width * _NODES, width)
    return np.add.reduceat(area, first), np.maximum(np.maximum.reduceat(peak, first), initial)


def _panels(
    rate: Callable[[Floats], Floats], level: Floats, excess: Floats, tau: Floats, nodes: Floats, width: Floats
) -> tuple[Floats, Floats]:
    values = np.empty(nodes.shape)
    values[:] = level
    for size, constant in zip(excess, tau, strict=True):
        term = nodes * (-1 / constant)
        np.exp(term, out=term)
        term *= size
        values += term
    rates = rate(values)
    return width * (_WEIGHTS[0] * (rates[0] + rates[2]) + _WEIGHTS[1] * rates[1]), values.max(axis=0)
