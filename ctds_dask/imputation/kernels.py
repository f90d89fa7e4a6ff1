"""Compiled loops of the CTCRW. The state is (x, y, vx, vy); `bounds` marks independent segments."""

import math

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel


@kernel
def transition(dt: float, gamma: float, sigma: float) -> tuple[float, float, float, float, float]:
    """One axis over `dt`: x += carry · v and v *= decay, plus noise of covariance (qxx, qxv, qvv)."""
    u = gamma * dt
    if u == 0.0:
        return 0.0, 1.0, 0.0, 0.0, 0.0
    lost = -math.expm1(-u)
    lost_twice = -math.expm1(-2.0 * u)
    if u < 0.02:  # The closed form cancels to nothing here.
        cubic = 1 / 3 - u * (1 / 4 - u * (7 / 60 - u * (1 / 24 - u * (31 / 2520 - u / 320))))
    else:
        cubic = (u - 2.0 * lost + 0.5 * lost_twice) / u**3
    carry = lost / gamma
    power = sigma * sigma
    return (
        carry,
        math.exp(-u),
        power * dt**3 * cubic,
        0.5 * power * carry**2,
        0.5 * power * lost_twice / gamma,
    )


@kernel
def filter_gains(
    time: Floats, error: Floats, bounds: Ints, gamma: float, sigma: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The part of the Kalman filter that does not depend on the positions.

    Returns each fix's transition from the one before (n, 5), gain (n, 4, 2), innovation precision
    (n, 2, 2) and filtered covariance (n, 4, 4). A segment starts with a flat prior on the position and the
    stationary one on the velocity, so its first fix has no innovation and zero precision.
    """
    n = len(time)
    moves = np.zeros((n, 5))
    gain = np.zeros((n, 4, 2))
    precision = np.zeros((n, 2, 2))
    filtered = np.zeros((n, 4, 4))
    p = np.empty((4, 4))
    for s in range(len(bounds) - 1):
        first = bounds[s]
        for a in range(2):
            gain[first, a, a] = 1.0
            filtered[first, a + 2, a + 2] = 0.5 * sigma * sigma / gamma
            for b in range(2):
                filtered[first, a, b] = error[first, a, b]
        for i in range(first + 1, bounds[s + 1]):
            carry, decay, qxx, qxv, qvv = transition(time[i] - time[i - 1], gamma, sigma)
            moves[i, 0], moves[i, 1], moves[i, 2], moves[i, 3], moves[i, 4] = carry, decay, qxx, qxv, qvv
            for a in range(2):
                for b in range(2):
                    vv = filtered[i - 1, a + 2, b + 2]
                    xv = filtered[i - 1, a, b + 2] + carry * vv
                    p[a, b] = (
                        filtered[i - 1, a, b] + carry * (filtered[i - 1, a + 2, b] + xv) + qxx * (a == b)
                    )
                    p[a, b + 2] = p[b + 2, a] = decay * xv + qxv * (a == b)
                    p[a + 2, b + 2] = decay * decay * vv + qvv * (a == b)
            sxx, sxy, syy = p[0, 0] + error[i, 0, 0], p[0, 1] + error[i, 0, 1], p[1, 1] + error[i, 1, 1]
            det = sxx * syy - sxy * sxy
            precision[i, 0, 0], precision[i, 1, 1] = syy / det, sxx / det
            precision[i, 0, 1] = precision[i, 1, 0] = -sxy / det
            for a in range(4):
                for b in range(2):
                    gain[i, a, b] = p[a, 0] * precision[i, 0, b] + p[a, 1] * precision[i, 1, b]
                for b in range(a + 1):
                    if b < 2:  # As a product: P − K P would cancel when the error is tiny.
                        value = gain[i, a, 0] * error[i, 0, b] + gain[i, a, 1] * error[i, 1, b]
                    else:
                        value = p[a, b] - gain[i, a, 0] * p[0, b] - gain[i, a, 1] * p[1, b]
                    filtered[i, a, b] = filtered[i, b, a] = value
    return moves, gain, precision, filtered


@kernel
def filter_means(xy: Floats, moves: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """Filtered states (n, 4) and innovations (n, 2). Both are linear in `xy`."""
    n = len(xy)
    state = np.empty((n, 4))
    innovation = np.empty((n, 2))
    x = y = vx = vy = 0.0
    for i in range(n):
        x, y, vx, vy = x + moves[i, 0] * vx, y + moves[i, 0] * vy, moves[i, 1] * vx, moves[i, 1] * vy
        ex, ey = xy[i, 0] - x, xy[i, 1] - y
        x += gain[i, 0, 0] * ex + gain[i, 0, 1] * ey
        y += gain[i, 1, 0] * ex + gain[i, 1, 1] * ey
        vx += gain[i, 2, 0] * ex + gain[i, 2, 1] * ey
        vy += gain[i, 3, 0] * ex + gain[i, 3, 1] * ey
        state[i, 0], state[i, 1], state[i, 2], state[i, 3] = x, y, vx, vy
        innovation[i, 0], innovation[i, 1] = ex, ey
    return state, innovation


@kernel
def smooth_means(xy: Floats, moves: Floats, gain: Floats, precision: Floats, filtered: Floats) -> Floats:
    """The mean state (n, 4) at each fix given all fixes. No state covariance is ever inverted."""
    state, innovation = filter_means(xy, moves, gain)
    r = np.zeros(4)
    for i in range(len(xy) - 1, -1, -1):
        kx = ky = 0.0
        for a in range(4):
            kx += gain[i, a, 0] * r[a]
            ky += gain[i, a, 1] * r[a]
            for b in range(4):
                state[i, a] += filtered[i, a, b] * r[b]
        r[0] += precision[i, 0, 0] * innovation[i, 0] + precision[i, 0, 1] * innovation[i, 1] - kx
        r[1] += precision[i, 1, 0] * innovation[i, 0] + precision[i, 1, 1] * innovation[i, 1] - ky
        r[2] = moves[i, 0] * r[0] + moves[i, 1] * r[2]
        r[3] = moves[i, 0] * r[1] + moves[i, 1] * r[3]
    return state


@kernel
def _root(xx: float, xy: float, yy: float) -> tuple[float, float, float]:
    """The lower Cholesky factor of a 2 × 2 covariance, which may be singular."""
    a = math.sqrt(xx)
    b = xy / a if a > 0.0 else 0.0
    return a, b, math.sqrt(max(yy - b * b, 0.0))


@kernel
def simulate_fixes(noise: Floats, error: Floats, moves: Floats, filtered: Floats) -> tuple[Floats, Floats]:
    """States (n, 4) and fixes (n, 2) from the prior, given standard normal `noise` (n, 6)."""
    n = len(noise)
    state = np.zeros((n, 4))
    xy = np.empty((n, 2))
    for i in range(n):
        starts_segment = moves[i, 0] == 0.0 and moves[i, 1] == 0.0
        a, b, c = _root(moves[i, 2], moves[i, 3], moves[i, 4])
        for k in range(2):
            if starts_segment:
                state[i, k + 2] = math.sqrt(filtered[i, 2, 2]) * noise[i, k]
            else:
                v = state[i - 1, k + 2]
                state[i, k] = state[i - 1, k] + moves[i, 0] * v + a * noise[i, k]
                state[i, k + 2] = moves[i, 1] * v + b * noise[i, k] + c * noise[i, k + 2]
        a, b, c = _root(error[i, 0, 0], error[i, 0, 1], error[i, 1, 1])
        xy[i, 0] = state[i, 0] + a * noise[i, 4]
        xy[i, 1] = state[i, 1] + b * noise[i, 4] + c * noise[i, 5]
    return state, xy


@kernel
def bridge_weights(since: Floats, span: Floats, gamma: float) -> Floats:
    """(m, 2) regression of the position, `since` hours into an interval, on the state at its end."""
    weights = np.zeros((len(since), 2))
    last_span = -1.0
    exx = exv = evv = 0.0
    for j in range(len(since)):
        if since[j] > 0.0:
            if span[j] != last_span:
                last_span = span[j]
                _, _, exx, exv, evv = transition(last_span, gamma, 1.0)
            _, _, qxx, qxv, _ = transition(since[j], gamma, 1.0)
            carry, decay, _, _, _ = transition(span[j] - since[j], gamma, 1.0)
            with_x, with_v = qxx + carry * qxv, decay * qxv
            det = exx * evv - exv * exv
            weights[j, 0] = (with_x * evv - with_v * exv) / det
            weights[j, 1] = (with_v * exx - with_x * exv) / det
    return weights


@kernel
def draw_bridges(
    noise: Floats,
    time: Floats,
    state: Floats,
    at: Ints,
    weights: Floats,
    gamma: float,
    sigma: float,
) -> Floats:
    """Positions (m, 2) at even steps between the fixes, given the states there. Fix i is point `at[i]`.

    Each interval is walked freely, then corrected by how far the walk missed the state at its end. One of two
    steps or more takes four standard normals a step from `noise`: those of x, then those of y.
    """
    xy = np.empty((at[-1] + 1, 2))
    for i in range(len(time)):
        xy[at[i], 0], xy[at[i], 1] = state[i, 0], state[i, 1]
    used = 0
    for i in range(len(time) - 1):
        steps = at[i + 1] - at[i]
        if steps < 2:
            continue
        carry, decay, qxx, qxv, qvv = transition((time[i + 1] - time[i]) / steps, gamma, sigma)
        a, b, c = _root(qxx, qxv, qvv)
        points, pulls = xy[at[i] : at[i + 1]], weights[at[i] : at[i + 1]]
        of_x, of_y = noise[used:], noise[used + 2 * steps :]
        used += 4 * steps
        x, y, vx, vy = state[i, 0], state[i, 1], state[i, 2], state[i, 3]
        for j in range(steps):
            points[j, 0], points[j, 1] = x, y
            x, vx = x + carry * vx + a * of_x[2 * j], decay * vx + b * of_x[2 * j] + c * of_x[2 * j + 1]
            y, vy = y + carry * vy + a * of_y[2 * j], decay * vy + b * of_y[2 * j] + c * of_y[2 * j + 1]
        miss_x, miss_y = state[i + 1, 0] - x, state[i + 1, 1] - y
        miss_vx, miss_vy = state[i + 1, 2] - vx, state[i + 1, 3] - vy
        for j in range(1, steps):
            points[j, 0] += pulls[j, 0] * miss_x + pulls[j, 1] * miss_vx
            points[j, 1] += pulls[j, 0] * miss_y + pulls[j, 1] * miss_vy
    return xy
