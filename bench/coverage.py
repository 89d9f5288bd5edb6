"""How often the bootstrap's 95 % intervals hold the values of the population."""

import argparse
import itertools
import multiprocessing

import numpy as np
import pandas as pd
from scipy.linalg import orthogonal_procrustes
from threadpoolctl import threadpool_limits

import ordination_xp as ox
from ordination_xp.errors import muted

SITES, POPULATION, POOL = 100, 30_000, 2500
#: Species; the strength of the gradients; the negative binomial's size; the spread of log effort.
SETTINGS = {
    "30 species, Poisson": (30, 0.6, 1e6, 0.0),
    "40 species, size 5": (40, 1.0, 5.0, 0.2),
    "60 species, size 1": (60, 0.5, 1.0, 0.3),
    "60 species, weak gradients": (60, 0.2, 2.0, 0.3),
    "100 species, size 2": (100, 0.8, 2.0, 0.5),
    "200 species, size 0.3, uneven effort": (200, 0.5, 0.3, 0.8),
    "50 species, size 3, 40 sites": (50, 0.9, 3.0, 0.4),
    "80 species, size 0.7, 60 sites": (80, 0.7, 0.7, 0.6),
}
FEWER_SITES = {"50 species, size 3, 40 sites": 40, "80 species, size 0.7, 60 sites": 60}
FITS = {
    "CA": lambda y, env, traits, other: ox.ca(y, n_axes=3),
    "CCA": lambda y, env, traits, other: ox.cca(y, env, n_axes=3),
    "RDA": lambda y, env, traits, other: ox.rda(ox.transform(y, "hellinger"), env, n_axes=3),
    "dc-CA": lambda y, env, traits, other: ox.dc_ca(y, env, traits, n_axes=3),
    "CO-CA": lambda y, env, traits, other: ox.coca(y, other, method="symmetric", n_axes=3),
    "predictive CO-CA": lambda y, env, traits, other: ox.coca(y, other, n_axes=3),
}


def draw_species(rng, count):
    optima = rng.normal(size=(count, 2))
    traits = np.column_stack([optima, np.zeros(count)]) + 0.7 * rng.normal(size=(count, 3))
    return optima, rng.normal(1.2, 0.8, count), traits


def draw_survey(rng, sites, communities, strength, size, spread):
    gradients = rng.uniform(-1.7, 1.7, (sites, 2))
    env = np.column_stack([gradients, np.zeros((sites, 2))]) + 0.5 * rng.normal(size=(sites, 4))
    effort, tables = rng.normal(0, spread, (sites, 1)), []
    for optima, level, _ in communities:
        distance = sum(w * (gradients[:, [k]] - optima[:, k]) ** 2 for k, w in enumerate((1, 0.6)))
        mean = np.exp(effort + level - strength * distance / 2)
        tables.append(rng.poisson(mean * rng.gamma(size, 1 / size, mean.shape)).astype(float))
    return tables[0], env, communities[0][2], tables[1]


def covered(result, truth):
    """Return the shares covered, by kind, once the truth's scores are turned to the fit's."""
    fit, ends = result.fit.on_host(), result.interval()[:3]
    found = {f"λ{k + 1}": low <= truth.eigenvalues[k] <= high for k, (low, high) in enumerate(ends)}

    def scores(one, kind):
        return one.scores(kind, n_axes=2).loc[fit.scores(kind).index].to_numpy()

    species = "species" if "species" in result.kinds else result.kinds[1]
    # A dc-CA has other species in each survey.
    guide, weights = "traits", 1
    if fit.method != "dc_ca":
        own = result.parts[f"{species}?"].mean(axis=0).reshape(-1, 1)
        guide, weights = species, 1 / own if fit.method == "coca" else own
    turn = orthogonal_procrustes(*(weights * scores(one, guide) for one in (truth, fit)))[0]
    true = {kind: scores(truth, kind) @ turn for kind in (guide, "env") if kind in result.kinds}
    if fit.method == "dc_ca":
        true["fourth_corner"] = truth.fourth_corner.to_numpy()
    for kind, values in true.items():
        low, high = np.moveaxis(result.interval(kind), -1, 0)
        found[kind] = np.mean((low <= values) & (values <= high))
    return found


def cell(method, setting, surveys, seed):
    (count, *noise), rng = SETTINGS[setting], np.random.default_rng(seed)
    is_double, found = method == "dc-CA", []
    with muted(), threadpool_limits(1):
        communities = [draw_species(rng, n) for n in (POOL if is_double else count, 30)]
        sites = POPULATION // 5 if is_double else POPULATION
        truth = FITS[method](*draw_survey(rng, sites, communities, *noise)).on_host()
        for number in range(surveys):
            if is_double:
                chosen = rng.integers(POOL, size=count)
            own = [part[chosen] for part in communities[0]] if is_double else communities[0]
            fit = FITS[method](
                *draw_survey(rng, FEWER_SITES.get(setting, SITES), [own, communities[1]], *noise)
            )
            result = ox.bootstrap(fit, 199, seed=number)
            found.append(covered(result, truth) | {"warned": (2, 3) in result.close_axes})
    table = pd.DataFrame(found).astype(float)
    # What a user must fear is an interval that misses when the call has given no warning.
    silent = (1 - table).mul(1 - table["warned"], axis=0).mean()
    texts = {name: f"{100 * table[name].mean():.0f} ({100 * silent[name]:.0f})" for name in table}
    return texts | {"warned": f"{100 * table['warned'].mean():.0f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(FITS))
    parser.add_argument("--surveys", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    print("Coverage in per cent, and in brackets the misses without a warning, in the settings:")
    print("; ".join(SETTINGS))
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for method in options.methods:
            jobs = itertools.product([method], SETTINGS, [options.surveys], [options.seed])
            cells = pool.starmap(cell, jobs, 1)
            for kind in cells[0]:
                print(
                    f"| {method} | {kind} | {' | '.join(one[kind] for one in cells)} |", flush=True
                )


if __name__ == "__main__":
    main()
