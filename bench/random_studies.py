"""Random studies for the comparison with R: tables, formulas, covariates and designs."""

import numpy as np

from bench.scenarios import expected

KINDS = ("cca", "rda", "dbrda", "dc_ca", "coca")
METRICS = (
    "bray",
    "jaccard",
    "euclidean",
    "canberra",
    "horn",
    "hellinger",
    "chi_square",
    "aitchison",
)
TERMS = (
    *("x", "z", "f", "g", "rare", "log(size)", "poly(z, 2)", "I(x^2)", "I(x > 0)", "sqrt(size)"),
    *("x * f", "f * g", "x:z", "f:g", "g/x", "f/g", "x %in% g", "(x + z + g)^2", "x * g - x"),
    *("as.numeric(f)", "scale(size)", "twice", 'I(f == "b")', "g:size", "factor(dose)"),
)
COVARIATES = ("block", "w", "w + block", "g", "poly(w, 2)", "x")
TRAIT_TERMS = ("t", "u", "form", "t * form", "t:u", "log(mass)", "poly(u, 2)")


def counts(rng, gradients, species):
    """Draw a table that follows some gradients, with no empty site and no absent species."""
    shift = 0.5 * gradients @ rng.normal(size=(gradients.shape[1], species))
    effort = rng.lognormal(rng.uniform(0, 2), rng.uniform(0, 1), len(gradients))
    size = rng.choice([0.5, 2, 50])
    table = rng.poisson(expected(rng, effort, shift) * rng.gamma(size, 1 / size, shift.shape))
    table[np.arange(len(table)), rng.integers(species, size=len(table))] += 1
    table[rng.integers(len(table), size=species), np.arange(species)] += 1
    return table


def formula(rng, terms, covariates):
    chosen = list(rng.choice(terms, rng.integers(1, 4), replace=False))
    if rng.random() < 0.4:
        chosen.append(f"Condition({rng.choice(covariates)})")
    return " + ".join(chosen)


def design(rng, blocks, plots):
    """Return the keywords of `ox.Design`, which R's `how` has too."""
    chosen = {"within": "free", "between": "none", "constant": False, "mirror": False}
    if rng.random() < 0.4:
        chosen["blocks"] = blocks.tolist()
    if rng.random() < 0.4:
        chosen |= {"plots": plots.tolist(), "between": rng.choice(["none", "free"])}
        chosen["constant"] = bool(rng.random() < 0.3)
        if chosen["between"] == "free" and rng.random() < 0.5:
            return chosen | {"within": "none", "constant": False}
    if rng.random() < 0.3:
        chosen |= {"within": "series", "mirror": bool(rng.random() < 0.5)}
    return chosen


def study(seed, number):
    """Return one study as plain lists, which both languages read."""
    rng = np.random.default_rng([seed, number])
    plot_size, plots_a_block, n_blocks = rng.integers((3, 2, 3), (5, 5, 5))
    plots = np.arange(plot_size * plots_a_block * n_blocks) // plot_size
    blocks, n, species = plots // plots_a_block, len(plots), rng.integers(12, 50)
    x, z, w = rng.normal(size=(3, n))
    env = {
        "x": x,
        "z": z.round(1),
        "w": 1e4 + w + 0.5 * x,
        "twice": 2 * x,
        "size": rng.lognormal(size=n),
        "dose": rng.permutation(np.arange(n) % 3) * 10,
        "f": np.array(["a", "b", "c"])[rng.permutation(np.arange(n) % 3)],
        "g": np.array(["u", "v"])[rng.permutation(np.arange(n) < n // 3).astype(int)],
        "rare": np.where(np.arange(n) == rng.integers(n), "yes", "no"),
        "block": np.char.add("b", blocks.astype(str)),
    }
    traits = {
        "t": rng.normal(size=species),
        "u": rng.normal(size=species),
        "v": rng.normal(size=species),
        "mass": rng.lognormal(size=species),
        "form": np.array(["herb", "grass", "moss"])[rng.permutation(np.arange(species) % 3)],
    }
    gradients = np.column_stack([x, z, env["f"] == "a"])
    return {
        "kind": KINDS[number % len(KINDS)],
        "community": counts(rng, gradients, species).tolist(),
        "predictor": counts(rng, gradients, rng.integers(8, 60)).tolist(),
        "env": {name: column.tolist() for name, column in env.items()},
        "traits": {name: column.tolist() for name, column in traits.items()},
        "formula": formula(rng, TERMS, COVARIATES),
        "trait_formula": formula(rng, TRAIT_TERMS, ("v", "mass")),
        "design": design(rng, blocks, plots),
        "transform": rng.choice(["hellinger", "total", "pa"]),
        "metric": rng.choice(METRICS),
        "scale": bool(rng.random() < 0.3),
        "equal_site_weights": bool(rng.random() < 0.5),
    }
