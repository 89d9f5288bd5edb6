"""The simulations behind the ridge and behind detrended CO-CA."""

import argparse

import numpy as np

import ordination_xp as ox
from bench import table1
from ordination_xp.errors import muted

#: The sites and species to fit, and how many variables and traits they have.
SETTINGS = {
    "Table 1 of the paper": (100, 100, 9, 6),
    "20 sites, 18 variables": (20, 100, 18, 6),
    "30 sites and species, 25 variables and traits": (30, 30, 25, 25),
}
NEW = 300


def broad_study(rng, n, m, p, q):
    """Return a study in which a gradient and a trait are each seen, with noise, in every column."""
    gradient, trait = rng.normal(size=n), rng.normal(size=m)
    env = gradient[:, None] * rng.normal(size=p) + 1.5 * rng.normal(size=(n, p))
    traits = trait[:, None] * rng.normal(size=q) + 1.5 * rng.normal(size=(m, q))
    mean = 10 * np.exp(0.4 * np.outer(gradient, trait))
    return rng.negative_binomial(1, 1 / (1 + mean)), env, traits


def first_axis(fit, side, new, old, weights):
    """Return the standardised scores of new sites or species, from their variables."""
    if fit.method == "rlq":
        scale = np.sqrt(np.cov(old.T, aweights=weights[0], ddof=0).diagonal())
        scores = new / scale @ fit.scores(side)[:, 0]
    else:
        scores = fit.predict_scores("sites_lc" if side == "env" else "species_lc", new)[:, 0]
    scores = scores - weights[1] @ scores
    return scores / np.sqrt(weights[1] @ scores**2)


def correlations_in_new_data(counts, env, traits, n, m):
    """Return each method's fourth-corner correlation of axis 1, in new sites and species."""
    old, new = counts[:n, :m], counts[n:, m:] / counts[n:, m:].sum()
    tables = old, env[:n], traits[:m]
    return [
        first_axis(fit, "env", env[n:], env[:n], (old.sum(1), new.sum(1)))
        @ new
        @ first_axis(fit, "traits", traits[m:], traits[:m], (old.sum(0), new.sum(0)))
        for fit in (ox.dc_ca(*tables), ox.rlq(*tables), ox.dc_ca(*tables, ridge="cv"))
    ]


def long_gradient(rng, length=10, width=2.5):
    """Return two communities at 100 sites, and their long and short gradient, in tolerances."""
    spans = np.array([length, width]) / 2
    gradients = rng.uniform(-spans, spans, (100, 2))

    def community(count):
        optima = rng.uniform(-spans - 1, spans + 1, (count, 2))
        distance = ((gradients[:, None] - optima) ** 2).sum(axis=2)
        counts = rng.poisson(rng.lognormal(2, 0.5, count) * np.exp(-distance / 2))
        return counts[:, counts.any(axis=0)]

    return community(80), community(60), gradients


def arch_and_gradient(rng, lengths, degree):
    """Return the R² of axis 2 on a parabola in the long gradient, and on the short gradient."""
    response, predictor, gradients = long_gradient(rng, *lengths)
    fit = ox.coca(response, predictor, n_axes=2, detrend=degree)
    second, (long, short) = fit.scores("predictor_sites")[:, 1], gradients[fit.sites.kept].T
    arch = np.polyval(np.polyfit(long, second, 2), long)
    return [np.corrcoef(second, one)[0, 1] ** 2 for one in (arch, short)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    studies, rng = range(parser.parse_args().studies), np.random.default_rng(1)
    print("| study | dc-CA | RLQ | tuned ridge |\n| --- | --- | --- | --- |")
    for name, (n, m, p, q) in SETTINGS.items():
        make = table1.study if name.startswith("Table") else broad_study
        found = [
            correlations_in_new_data(*make(rng, n + NEW, m + NEW, p, q), n, m) for _ in studies
        ]
        print(f"| {name} | {' | '.join(f'{one:.3f}' for one in np.mean(found, axis=0))} |")
    print("\n| lengths | plain | degree 2 | degree 3 | degree 4 |\n| --- | --- | --- | --- | --- |")
    for length in ((6, 2.5), (10, 2.5), (10, 4), (14, 4)):
        means = (
            np.mean([arch_and_gradient(rng, length, d) for _ in studies], 0) for d in (0, 2, 3, 4)
        )
        print(f"| {length} | {' | '.join(f'{arch:.2f}, {short:.2f}' for arch, short in means)} |")


if __name__ == "__main__":
    with muted():
        main()
