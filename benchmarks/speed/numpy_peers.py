"""Newton's method in NumPy with analytic derivatives, as a careful user would write it.

Each function returns the estimator of the mean as a function of the rows' counts. A refit starts from the full sample's
solution, skips the rows that were not drawn, and stops at the package's own accuracy. One that does not
converge is NaN, and gets no second try.
"""

import numpy as np


def _newton(system, start):
    params, step = start, 0.0
    for _ in range(25):
        if (found := system(params)) is None:
            step = step / 2
            params = params + step
            continue
        step = np.linalg.solve(*found)
        step /= max(1.0, 4 * np.abs(step).max())
        params = params - step
        # The error after a Newton step is about that step's square.
        if np.abs(step).max() < 1e-5:
            return params
    return params * np.nan


def _standardised(frame, names):
    columns = frame[names].to_numpy()
    return np.column_stack([np.ones(len(frame)), (columns - columns.mean(axis=0)) / columns.std(axis=0)])


def respondents_likelihood(frame, outcome_terms, response_terms):
    """Lognormal income with logistic response: eq. 18a, 18b and the score of eq. 12, by 8 Gauss-Hermite nodes."""
    answered, income = frame["income"].notna().to_numpy(), frame["income"].dropna().to_numpy()
    all_x, all_v = _standardised(frame, outcome_terms), _standardised(frame, response_terms)
    own = all_x[answered], all_v[answered], np.log(income) - np.log(income).mean(), income
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    weights, q = weights / weights.sum(), all_v.shape[1]

    def solve(counts, start):
        drawn = counts[answered] > 0
        m, (x, v, y, income) = counts[answered][drawn], (part[drawn] for part in own)
        x_totals, v_totals, vy = counts @ all_x, counts @ all_v, np.column_stack([v, y])

        def system(params):
            g, beta, sigma = params[q], params[q + 1 : -1], np.exp(params[-1])
            free, mu, s = v @ params[:q], x @ beta, params[q] * sigma
            r, odds = (y - mu) / sigma, m * np.exp(-free - g * y)
            p = 1 / (1 + np.exp(-free - g * mu) * np.exp(-s * nodes)[:, None])
            d1 = p - p * p
            d2 = d1 * (1 - 2 * p)
            l1, l2, l3, l4 = np.array([weights @ d for d in (d1, d2, d1 - 6 * d1 * d1, d2 * (1 - 12 * d1))]) / (
                weights @ p
            )
            a, b, c = l2 - l1 * l1, l3 - l1 * l2, l4 - l2 * l2
            x_gap, cross = (m + odds) @ x - x_totals, m * (-2 * r / sigma - g * s * s * b) @ x
            value = np.hstack(
                [(m + odds) @ v - v_totals, beta @ x_gap, m * (r / sigma - g * l1) @ x, m @ (r * r - 1 - s * s * l2)]
            )
            jacobian = np.zeros((len(params),) * 2)
            jacobian[:q, : q + 1] = -(v.T * odds) @ vy
            jacobian[q] = np.hstack([-(odds * mu) @ vy, x_gap, 0])
            jacobian[q + 1 : -1, :q] = (x.T * (-g * m * a)) @ v
            jacobian[q + 1 : -1, q] = m * (-l1 - g * (a * mu + s * sigma * b)) @ x
            jacobian[q + 1 : -1, q + 1 : -1] = (x.T * (-m * (sigma**-2 + g * g * a))) @ x
            jacobian[q + 1 : -1, -1] = cross
            by_slope = -m @ (2 * s * sigma * l2 + s * s * (b * mu + s * sigma * c))
            by_scale = -m @ (2 * r * r + 2 * s * s * l2 + s**4 * c)
            jacobian[-1] = np.hstack([-s * s * (m * b) @ v, by_slope, cross, by_scale])
            return jacobian, value

        params = _newton(system, start)
        return params, np.average(income, weights=m * (1 + np.exp(-vy @ params[: q + 1])))

    beta, squares, *_ = np.linalg.lstsq(own[0], own[2])
    start = np.hstack([-0.5, np.zeros(q), beta, np.log(squares / len(income)) / 2])
    full, _ = solve(np.ones(len(frame)), start)
    return lambda counts: solve(counts, full)[1]


def respondents_el(frame, auxiliaries, totals, size, gamma):
    """The stationary point of the profile likelihood in gamma and the multipliers, with tau = 1 / weight."""
    own = [np.column_stack([np.ones(len(frame)), frame[names]]) for names in (["x", "y"], auxiliaries)]
    own += [frame["weight"].to_numpy(), frame["y"].to_numpy()]
    means = np.array([size, *(totals[name] for name in auxiliaries)]) / size

    def solve(counts, start):
        drawn = counts[: len(frame)] > 0
        m, (v, c, w, y) = counts[: len(frame)][drawn], (part[drawn] for part in own)
        share, factor = m / m.sum(), w * m.sum() / size

        def system(params):
            odds, tilt, level = factor * np.exp(-v @ params[:3]), c @ params[3:], 1 + means @ params[3:]
            inverse = 1 / (1 + tilt * (factor + odds))
            if inverse.min() <= 0:
                return None
            by_index, by_tilt = -tilt * odds * inverse, (factor + odds) * inverse
            jacobian = np.empty((len(params),) * 2)
            jacobian[:3, :3] = (v.T * (share * by_index * (-1 - by_index))) @ v
            jacobian[:3, 3:] = (v.T * (share * (-odds * inverse - by_index * by_tilt))) @ c
            jacobian[3:, :3] = jacobian[:3, 3:].T
            jacobian[3:, 3:] = np.outer(means, means) / level**2 - (c.T * (share * by_tilt**2)) @ c
            return jacobian, np.append(share * by_index @ v, share * by_tilt @ c - means / level)

        params = _newton(system, start)
        scaled = factor * (1 + np.exp(-v @ params[:3]))
        return params, np.average(y, weights=m * scaled / (1 + c @ params[3:] * scaled))

    full, _ = solve(np.ones(len(frame)), np.append(gamma, np.zeros(len(means))))
    return lambda counts: solve(counts, full)[1]
