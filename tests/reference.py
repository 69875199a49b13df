"""The papers' estimators in plain NumPy and SciPy, sharing no code or parametrisation with the package."""

import numpy as np
from scipy import optimize, special, stats

PROBABILITY = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda index: -np.expm1(-np.exp(index))}


def matrix(frame, formula):
    return np.column_stack([np.ones(len(frame)), *(frame[name.strip()] for name in formula.split("+"))])


def root(equations, start):
    found = optimize.root(equations, start, tol=1e-13)
    assert np.abs(equations(found.x)).max() < 1e-8
    return found.x


def jacobian(function, at, step=1e-5):
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))], axis=-1)


def calibration(frame, response, auxiliary, *, link="logit", totals=None, identity=False, counts=1.0):
    """Chang and Kott's iteration (Pfeffermann and Sikov 2011, eq. 19). Returns gamma and the respondents' weights."""
    answered = frame["y"].notna().to_numpy()
    counts = np.broadcast_to(counts, len(frame))
    known = totals is not None
    totals = totals if known else (counts * frame["w"].to_numpy()) @ matrix(frame, auxiliary)
    v, c = matrix(frame[answered], response), matrix(frame[answered], auxiliary)
    w, counts = frame["w"].to_numpy()[answered], counts[answered]

    def estimated_totals(gamma):
        return (counts * w / PROBABILITY[link](v @ gamma)) @ c

    gamma = np.zeros(v.shape[1])
    for _ in range(500):
        rho = PROBABILITY[link](v @ gamma)
        variance = w / rho * (w / rho - 1) if known else w**2 * (1 - rho) / rho**2
        metric = np.eye(c.shape[1]) if identity else np.linalg.inv((c.T * counts * variance) @ c)
        h = jacobian(estimated_totals, gamma)
        step = np.linalg.solve(h.T @ metric @ h, h.T @ metric @ (totals - estimated_totals(gamma)))
        gamma += step / max(1, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-11:
            break
    assert np.abs(step).max() < 1e-9
    return gamma, counts * w / PROBABILITY[link](v @ gamma)


def empirical_likelihood(frame, response, auxiliary, *, link="logit", means=None, size=None, counts=1.0):
    """Qin, Leung and Shao's (2002) stacked equations in gamma, the response rate and the multipliers."""
    answered = frame["y"].notna().to_numpy()
    d = counts * frame["w"].to_numpy()
    size = size or d.sum()
    means = np.average(matrix(frame, auxiliary)[:, 1:], axis=0, weights=d) if means is None else means
    v, centred, d = matrix(frame[answered], response), matrix(frame[answered], auxiliary)[:, 1:] - means, d[answered]
    q = v.shape[1]

    def parts(params):
        rho, rate = PROBABILITY[link](v @ params[:q]), params[q]
        pull = (size / d.sum() - 1) / (1 - rate)
        return rho, rate, pull, 1 + pull * (rho - rate) + centred @ params[q + 1 :]

    def equations(params):
        rho, rate, pull, denominator = parts(params)
        index = v @ params[:q]
        slope = (PROBABILITY[link](index + 1e-5) - PROBABILITY[link](index - 1e-5)) / 2e-5
        score = (d * slope * (1 / rho - pull / denominator)) @ v
        return np.r_[score, d @ ((rho - rate) / denominator), (d / denominator) @ centred] / size

    start = optimize.least_squares(lambda gamma: (d / PROBABILITY[link](v @ gamma)) @ np.c_[v[:, 0], centred] / size
                                   - np.eye(len(means) + 1)[0], np.zeros(q)).x  # fmt: skip
    params = root(equations, np.r_[start, d.sum() / size, np.zeros(len(means))])
    masses = d / parts(params)[3]
    return params[:q], size * masses / masses.sum()


def mean(frame, weights):
    return np.average(frame["y"].dropna(), weights=weights)


def cluster_covariance(estimate, frame):
    """The stratified between-cluster covariance of `estimate(counts)`, from finite differences in each cluster."""
    covariance = 0.0
    for stratum in frame["stratum"].unique():
        members = frame["stratum"] == stratum
        clusters = np.array([members & (frame["psu"] == psu) for psu in frame["psu"][members].unique()], float)
        influence = jacobian(lambda change, rows=clusters: estimate(1 + change @ rows), np.zeros(len(clusters)), 1e-3)
        covariance += len(clusters) * np.cov(influence)
    return covariance


def newton_step(equations, at):
    """How far Newton's method would move from a point: nearly nothing at a root."""
    at = np.asarray(at, float)
    return np.abs(np.linalg.solve(jacobian(equations, at, 1e-4), equations(at))).max()


def score(log_likelihood):
    return lambda at: jacobian(log_likelihood, at)


def law(family, index, ancillary=None):
    """Each row's law from scipy.stats, and values with weights that integrate over it, along a first axis."""
    if family == "normal":
        found = stats.norm(index, ancillary)
        values = index + ancillary * np.linspace(-8, 8, 81)[:, None]
        masses = found.pdf(values)
    elif family in ("gamma", "exponential"):
        shape = ancillary or 1.0
        found = stats.gamma(shape, scale=np.exp(index) / shape)
        values = np.exp(index + np.linspace(-24 / shape - 1, 4, 160)[:, None])
        masses = found.pdf(values) * values
    else:
        found = stats.bernoulli(special.expit(index)) if family == "bernoulli" else stats.poisson(np.exp(index))
        found.logpdf = found.logpmf
        values = np.arange(2.0 if family == "bernoulli" else 60.0)[:, None] + 0 * index
        masses = found.pmf(values)
    return found, values, masses / masses.sum(axis=0)


class Joint:
    """The outcome model y ~ x + z + u with the response model x + y, at a fit's parameters in their order."""

    def __init__(self, frame, params, family="normal", link="logit"):
        self.y, self.w, self.answered = frame["y"].to_numpy(), frame["w"].to_numpy(), frame["y"].notna().to_numpy()
        self.terms, self.gamma, self.beta = matrix(frame, "x + z + u"), params[:3], params[3:7]
        self.law, self.values, self.masses = law(family, self.terms @ self.beta, *params[7:])
        self.chance = lambda y: PROBABILITY[link](self.terms[:, :2] @ self.gamma[:2] + self.gamma[2] * y)
        self.overall = np.sum(self.masses * self.chance(self.values), axis=0)

    def over_respondents(self, values):
        return self.w[self.answered] @ values[self.answered] / self.w.sum()

    def observed(self):
        y = np.nan_to_num(self.y, nan=1.0)
        return self.law.logpdf(y) + np.log(self.chance(y))

    def imputed(self):
        return np.sum(self.masses * (1 - self.chance(self.values)) * self.values, axis=0) / (1 - self.overall)

    def completed_mean(self):
        return np.average(np.where(self.answered, self.y, self.imputed()), weights=self.w)
