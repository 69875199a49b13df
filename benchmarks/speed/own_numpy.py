"""The three estimators in examples/own_*.py in plain NumPy. Each takes columns and counts, and returns its parameters
followed by the mean. They share no code with the package, and the tests compare the two.
"""

import numpy as np
from scipy.special import log_ndtr


def _gauss_newton(mean_and_jacobian, start, weight):
    at = start
    for _ in range(200):
        mean, jacobian = mean_and_jacobian(at)
        step = np.linalg.solve(jacobian.T @ weight @ jacobian, -jacobian.T @ weight @ mean)
        at = at + step
        if np.abs(step).max() < 1e-9:
            return at
    return at * np.nan


def _two_step_gmm(odds_and_slopes, instruments, seen, counts, start):
    """Make the instruments' totals of the respondents' odds those of the nonrespondents. The first weights are at 0."""
    own, others = instruments[seen], instruments[~seen]
    weighted = own.T * counts[seen]
    missing, of_missing = counts[~seen] @ others, (others.T * counts[~seen]) @ others

    def mean_and_jacobian(at):
        odds, slopes = odds_and_slopes(at)
        return weighted @ odds - missing, weighted @ slopes

    at, weighted_at = start, 0 * start
    for _ in range(2):
        covariance = (weighted * odds_and_slopes(weighted_at)[0] ** 2) @ own + of_missing
        at = weighted_at = _gauss_newton(mean_and_jacobian, at, np.linalg.inv(covariance))
    return at, counts[seen] * (1 + odds_and_slopes(at)[0])


def gmm(data, counts, start=(0.0, 0.0, 0.0)):
    y, seen = data["y"], ~np.isnan(data["y"])
    terms = np.column_stack([np.ones(len(y)), data["x"], y])[seen]

    def odds_and_slopes(gamma):
        odds = np.exp(-terms @ gamma)
        return odds, -odds[:, None] * terms

    instruments = np.column_stack([np.ones(len(y)), data["x"], data["z"], data["u"]])
    gamma, weights = _two_step_gmm(odds_and_slopes, instruments, seen, counts, np.array(start))
    return np.append(gamma, weights @ y[seen] / weights.sum())


def kernel(data, counts, start=(0.0,)):
    u, seen = data["u"], ~np.isnan(data["y"])
    y = data["y"][seen]
    bandwidth = 1.5 * np.sqrt(np.cov(u, aweights=counts, ddof=0)) * counts.sum() ** (-1 / 3)
    near_seen, near_unseen = (np.exp(-(((u[seen, None] - u[rows]) / bandwidth) ** 2) / 2) for rows in (seen, ~seen))
    missing = near_unseen @ counts[~seen]

    def odds_and_slopes(gamma):
        tilt = np.exp(gamma * y)
        total = near_seen @ (counts[seen] * tilt)
        odds = tilt * missing / total
        return odds, (odds * (y - near_seen @ (counts[seen] * tilt * y) / total))[:, None]

    instruments = 1.0 * (data["z"][:, None] == [1, 2])
    gamma, weights = _two_step_gmm(odds_and_slopes, instruments, seen, counts, np.array(start))
    return np.append(gamma, weights @ y / weights.sum())


def _mills(index):
    return np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)


def two_steps(data, counts, start=(0.0, 0.0, 0.0)):
    y, seen = data["y"], ~np.isnan(data["y"])
    terms = np.column_stack([np.ones(len(y)), data["x"], data["z"]])
    signed = terms * np.where(seen, 1.0, -1.0)[:, None]

    def score_and_hessian(gamma):
        index = signed @ gamma
        ratio = _mills(index)
        return (counts * ratio) @ signed, -(signed.T * (counts * ratio * (ratio + index))) @ signed

    gamma = _gauss_newton(score_and_hessian, np.array(start[:3]), np.eye(3))
    columns = np.column_stack([terms[:, :2], np.where(seen, 1.0, -1.0) * _mills(signed @ gamma)])
    weighted = columns[seen].T * counts[seen]
    beta = np.linalg.solve(weighted @ columns[seen], weighted @ y[seen])
    return np.concatenate([gamma, beta, [counts @ np.where(seen, y, columns @ beta) / counts.sum()]])
