"""Table 1 of ter Braak, Šmilauer & Dray (2018): dc-CA against RLQ on simulated data."""

import argparse

import numpy as np

import ordination_xp as ox

CORRELATION, EFFECT = 0.7, 0.2
PUBLISHED = {
    "ρ₁ dc-CA": (0.15, 0.21, 0.28),
    "ρ₁ RLQ": (0.03, 0.08, 0.15),
    "ρ₂ dc-CA": (0.04, 0.05, 0.06),
    "ρ₂ RLQ": (0.02, 0.03, 0.08),
    "ρ₁²/ρ₂² dc-CA": (8.0, 18.2, 39.2),
    "ρ₁²/ρ₂² RLQ": (0.2, 7.4, 45.6),
}


def variables(rng, size, count):
    """Return correlated variables, and the standardised difference of the first two."""
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    values = rng.normal(size=(size, count)) @ np.linalg.cholesky(CORRELATION**lags).T
    return values, (values[:, 0] - values[:, 1]) / np.sqrt(2 - 2 * CORRELATION)


def study(rng, n=100, m=100, p=9, q=6):
    """Return counts (n, m), p variables and q traits."""
    (env, gradient), (traits, trait) = variables(rng, n, p), variables(rng, m, q)
    latent_gradient, latent_trait = rng.normal(size=n), rng.normal(size=m)
    linear = np.outer(gradient, trait) + np.outer(gradient + latent_gradient, latent_trait)
    return rng.negative_binomial(1, 1 / (1 + 10 * np.exp(EFFECT * linear))), env, traits


def one_study(rng):
    counts, env, traits = study(rng)
    first, second = np.transpose(
        [method(counts, env, traits, n_axes=2).axis_correlations for method in (ox.dc_ca, ox.rlq)]
    )
    return [*first, *second, *(first / second) ** 2]


def percentiles(studies, seed=0):
    """Return the 2.5, 50 and 97.5 percentiles of each quantity in `PUBLISHED`."""
    rng = np.random.default_rng(seed)
    return np.percentile([one_study(rng) for _ in range(studies)], [2.5, 50, 97.5], axis=0).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=10_000)
    print("| | 2.5 %, 50 %, 97.5 % | published |\n| --- | --- | --- |")
    for (name, published), ours in zip(
        PUBLISHED.items(), percentiles(parser.parse_args().studies), strict=True
    ):
        digits = 1 if "/" in name else 2
        cells = (", ".join(f"{value:.{digits}f}" for value in row) for row in (ours, published))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
