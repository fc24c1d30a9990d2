"""Predictions of a fitted minimum information model: regression and coverage."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import pm_gaussdep as gd
from benchmarks._common import arguments, publish

#: Each draws y from a linear predictor, in a family whose natural statistic is the term.
FAMILIES: dict[str, tuple[Any, Any]] = {
    "Gamma, shape 1.5 (skewed)": (lambda eta, rng: rng.gamma(1.5, 1 / (3.2 + eta)), None),
    "Lognormal (skewed)": (lambda eta, rng: rng.lognormal(eta), np.log),
    "Lognormal, with plain products (wrong terms)": (lambda eta, rng: rng.lognormal(eta), None),
    "Beta (bounded)": (lambda eta, rng: rng.beta(3.2 + eta, 0.8), np.log),
    "Poisson (a count)": (lambda eta, rng: rng.poisson(np.exp(1 + eta / 2)), None),
}


def fitted(data: pd.DataFrame, terms: Any, rng: np.random.Generator) -> gd.MinInfoModel:
    """Return the model at 50 normal draws about the conditional estimate."""
    statistics = gd.Statistics(data, terms)
    fit = gd.fit_mininfo(statistics, draws=200, random_seed=rng, progressbar=False)
    return gd.MinInfoModel(statistics, rng.multivariate_normal(fit.theta, fit.cov, 50))


def predictors(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a measurement and a category, with their linear predictor."""
    x, group = rng.uniform(-2, 2, n), rng.random(n) < 0.4
    return pd.DataFrame({"x": x, "group": group, "eta": x + group - 0.5})


def regression(n: int) -> pd.DataFrame:
    """Compare predictions for new rows with those of scikit-learn's regressions."""
    rng, rows = np.random.default_rng(0), []
    data, inputs = predictors(2 * n, rng), ["x", "group"]
    targets = {"Logistic": data.eta > rng.logistic(size=2 * n), "Linear": rng.normal(data.eta)}
    for name, y in targets.items():
        train, test = data.assign(y=y)[:n], data[n:]
        statistics = gd.Statistics(train, ["x:y", "group:y", "x:group"])
        ours = gd.fit_mininfo(statistics, random_seed=1, progressbar=False).model.predict(test, "y")
        if name == "Logistic":
            peer = LogisticRegression(alpha=0, tol=1e-8).fit(train[inputs], train.y)
            gap = ours[True] - peer.predict_proba(test[inputs])[:, 1]
        else:
            gap = ours["mean"] - LinearRegression().fit(train[inputs], train.y).predict(
                test[inputs]
            )
        rows.append([name, gap.abs().mean(), gap.abs().max()])
    return pd.DataFrame(rows, columns=["Regression", "Mean difference", "Largest difference"])


def coverage(repeats: int) -> pd.DataFrame:
    """Return how often 90% intervals hold new values, overall and at either end of x."""
    rows = []
    for name, (draw, statistic) in FAMILIES.items():
        own = statistic or np.positive
        terms = {
            "xy": lambda x, y, own=own: x * own(y),
            "gy": lambda group, y, own=own: group * own(y),
            "xg": ("x", "group"),
        }
        for n in (200,):
            rng, found = np.random.default_rng(n), []
            for _ in range(repeats):
                data = predictors(n + 400, rng)
                data["y"] = draw(data.eta, rng)
                test = data[n:]
                ends = fitted(data[:n], terms, rng).predict(test, "y", 0.9, draws=25)
                inside = test.y.between(ends.pi_lower, ends.pi_upper)
                found.append([inside.mean(), inside[test.x < -1].mean(), inside[test.x > 1].mean()])
            errors = np.std(found, axis=0, ddof=1) / np.sqrt(repeats)
            cells = [f"{m:.3f} ± {e:.3f}" for m, e in zip(np.mean(found, 0), errors, strict=True)]
            rows.append([name, n, *cells])
    return pd.DataFrame(rows, columns=["Column", "Rows", "Covered", "At low x", "At high x"])


def main() -> None:
    """Publish the two tables."""
    quick = arguments().quick
    publish("mininfo-regression", regression(1000), quick=quick)
    publish("mininfo-intervals", coverage(2 if quick else 15), quick=quick)


if __name__ == "__main__":
    main()
