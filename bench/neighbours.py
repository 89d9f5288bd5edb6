"""Studies in which neighbours or relatives are alike, and every form of their tests.

`bench.validity` runs this grid. In each study the variables and the gradients that nobody measured
are independent random fields over one layout, so that without an `effect` nothing tested is real.
"""

import dataclasses
import functools
import warnings
import zlib

import numpy as np
import pandas as pd

import ordination_xp as ox
from bench.scenarios import counts, expected, random_tree
from bench.studies import PERMUTATIONS, dbrda
from ordination_xp.files.newick import _parse

LEVEL, EFFECT, SPECIES = 0.05, 0.3, 30
#: The correlation at distance d is exp(-(d / reach) ** smoothness); the map is 1 across.
STRENGTHS = {"no": (1e-9, 1), "weak": (0.1, 1), "strong": (0.5, 1), "smooth": (0.3, 2)}


@dataclasses.dataclass(frozen=True)
class Cell:
    layout: str
    strength: str
    sites: int
    trend: bool = False

    def __str__(self):
        trend = ", trend" * self.trend
        return f"{self.layout}, {self.strength} autocorrelation{trend}, {self.sites} sites"


GRID = [
    Cell("plane", "no", 60),
    Cell("plane", "weak", 25),
    Cell("plane", "strong", 60),
    Cell("plane", "smooth", 150),
    Cell("plane", "weak", 60, trend=True),
    Cell("transect", "weak", 150),
    Cell("transect", "strong", 25),
    Cell("transect", "smooth", 60),
    Cell("transect", "strong", 60, trend=True),
    Cell("clusters", "weak", 25),
    Cell("clusters", "strong", 60),
    Cell("grid", "strong", 25),
    Cell("grid", "weak", 100, trend=True),
    Cell("tree", "weak", 25),
    Cell("tree", "strong", 60),
    Cell("tree", "strong", 150),
]


def places_of(cell, rng):
    n = cell.sites
    if cell.layout == "grid":
        side = round(n**0.5)
        return np.column_stack(np.divmod(np.arange(n), side)) / (side - 1)
    if cell.layout == "clusters":
        return rng.random((6, 2))[rng.integers(6, size=n)] + 0.03 * rng.normal(size=(n, 2))
    return rng.random((n, 1 if cell.layout == "transect" else 2))


class Study:
    """One survey of a cell. `design` allows for its layout."""

    def __init__(self, cell, effect, rng):
        self.effect, self.rng = effect, rng
        n = cell.sites
        self.names = [f"s{i}" for i in range(n)]
        self.trend = np.zeros((n, 1))
        if cell.layout == "tree":
            newick, ages = random_tree(rng, self.names)
            self.design = ox.Design(tree=_parse(newick))
            noise = 1 if cell.strength == "weak" else 0.02
            covariance = (1 - ages / ages.max() + noise * np.eye(n)) / (1 + noise)
        else:
            places = places_of(cell, rng)
            self.design = ox.Design(space=places)
            reach, smoothness = STRENGTHS[cell.strength]
            apart = np.linalg.norm(places[:, None] - places, axis=2)
            covariance = np.exp(-((apart / reach) ** smoothness)) + 0.05 * np.eye(n)
            self.trend += cell.trend * (places[:, :1] - 0.5) / places[:, 0].std()
        self.root = np.linalg.cholesky(covariance)
        x, other, real, habitat = self.fields(4).T
        self.env = pd.DataFrame({"x": x, "other": other, "real": real}, self.names)
        self.env["linked"] = 0.7 * (x + real)
        # Patches of three habitats, of unequal area.
        self.env["habitat"] = pd.qcut(habitat, [0, 0.25, 0.6, 1], list("abc"))
        self.effort = rng.lognormal(1.5, 0.5, n)

    def fields(self, count):
        """Return independent fields, all of which have the trend."""
        return self.root @ self.rng.normal(size=(len(self.root), count)) + self.trend

    def community(self, tested="x", real=0.0):
        """Draw counts that follow three hidden fields, `real`, and by the effect what is tested."""
        rng = self.rng
        columns = pd.get_dummies(self.env[[tested]], dtype=float).to_numpy()
        gradients = np.column_stack([0.5 * self.fields(3), real * self.env["real"]])
        gradients = np.column_stack([gradients, self.effect * columns])
        shift = gradients @ rng.normal(size=(gradients.shape[1], SPECIES))
        return counts(rng, expected(rng, self.effort, shift), 2.0).set_axis(self.names)

    @functools.cached_property
    def y(self):
        return self.community()

    @functools.cached_property
    def by_habitat(self):
        return self.community("habitat")

    @functools.cached_property
    def with_real(self):
        return self.community(real=0.7)

    @functools.cached_property
    def with_traits(self):
        """A community whose traits really follow a hidden field, and those traits."""
        traits = self.rng.normal(size=(SPECIES, 2))
        shift = (0.5 * self.fields(1) + self.effect * self.env[["x"]].to_numpy()) * traits[:, 0]
        community = counts(self.rng, expected(self.rng, self.effort, shift), 2.0)
        traits = pd.DataFrame(traits, columns=["t", "u"]).add_prefix("sp", axis=0)
        return community.set_axis(self.names), traits.loc[community.columns]

    def test(self, fit, design, **options):
        options |= {"species_design" if options.get("level") == "species" else "design": design}
        scheme = None if fit.method == "coca" else "weighted"
        return ox.permutation_test(fit, PERMUTATIONS, seed=self.rng, scheme=scheme, **options)

    def cca(self, y, formula, design, **options):
        return self.test(ox.cca(y, self.env, formula), design, **options)

    def second_axis(self, design):
        return self.cca(self.community(real=1.5), "real + x + other", design, by="axis", n_axes=2)

    def selection(self, design):
        fit = ox.cca(self.y, self.env, "x + other + habitat")
        options = {"design": design, "max_terms": 1, "scheme": "weighted", "seed": self.rng}
        return ox.forward_selection(fit, PERMUTATIONS, **options).steps["p_adjusted"]

    def pair(self, design):
        return self.cca(self.by_habitat, "habitat", design, by="pairs").p_fwer

    def dc_ca(self, design, level="sites", **options):
        """At the level of species, the table is turned so that they have the layout."""
        y, traits = self.with_traits
        env = self.env[["x", "other"]]
        fit = ox.dc_ca(y, env, traits) if level == "sites" else ox.dc_ca(y.T, traits, env)
        return self.test(fit, design, level=level, **options)

    def coca(self, design):
        """Both communities are counted deeply at the same sites."""
        return self.test(ox.coca(self.community(), self.community(), n_axes=1), design)

    def envfit(self, design):
        options = {"design": design, "scheme": "weighted", "seed": self.rng}
        fit = ox.ca(self.y, n_axes=2)
        return ox.envfit(fit, self.env[["x", "habitat"]], PERMUTATIONS, **options).p_fwer


PARTIAL = "linked + Condition(real + other)"
# Each gives p-values, of which any at or under the level counts as a finding.
FORMS = {
    "CCA": lambda s, d: s.cca(s.y, "x", d).p_value,
    "CCA, a factor": lambda s, d: s.cca(s.by_habitat, "habitat", d).p_value,
    "CCA, with covariates": lambda s, d: s.cca(s.with_real, PARTIAL, d).p_value,
    "CCA, by term": lambda s, d: s.cca(s.with_real, "linked + real", d, by="type2").p_value[0],
    "CCA, first axis": lambda s, d: s.cca(s.y, "x + habitat", d, by="axis", n_axes=1).p_value,
    "CCA, second axis": lambda s, d: s.second_axis(d).p_value[1],
    "CCA, any species": lambda s, d: s.cca(s.y, "x", d, by="species").p_fwer,
    "CCA, any pair of levels": lambda s, d: s.pair(d),
    "CCA, forward selection": lambda s, d: s.selection(d),
    "RDA": lambda s, d: s.test(ox.rda(ox.transform(s.y, "hellinger"), s.env, "x"), d).p_value,
    "PERMANOVA, a factor with covariates": lambda s, d: (
        s.test(dbrda(s.community("habitat", 0.7), s.env, "habitat + Condition(real)"), d).p_value
    ),
    "dc-CA, sites": lambda s, d: s.dc_ca(d).p_value,
    "dc-CA, species": lambda s, d: s.dc_ca(d, "species").p_value,
    "fourth corner, any pair": lambda s, d: s.dc_ca(d, by="fourth_corner").p_fwer,
    "CO-CA": lambda s, d: s.coca(d).p_value,
    "envfit, any variable": lambda s, d: s.envfit(d),
}


def rates(task):
    """Return, by form, the percentage of studies with a finding."""
    cell, forms, effect, is_spectral, studies, seed = task
    rng = np.random.default_rng([seed, zlib.crc32(f"{cell} {effect}".encode())])
    found = dict.fromkeys(forms, 0)
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        for _ in range(studies):
            study = Study(cell, effect, rng)
            for form in forms:
                p_values = FORMS[form](study, study.design if is_spectral else None)
                found[form] += np.min(p_values) <= LEVEL
    return {form: 100 * count / studies for form, count in found.items()}


def table(pool, forms, studies, seed):
    """Print each form's false positives and power, beside those of the plain test.

    The largest of so many rates is mostly chance. So one over 7 % is measured again on three times
    as many new studies, and that figure stands.
    """

    def run(cells, effect, is_spectral, count):
        tasks = [(cell, forms, effect, is_spectral, count, seed) for cell in cells]
        return pd.DataFrame(pool.map(rates, tasks, chunksize=1), [str(cell) for cell in cells])

    level = run(GRID, 0, True, studies)
    for cell in GRID:
        high = [form for form in forms if level.loc[str(cell), form] > 7]
        if high:
            tasks = [(cell, high, 0, True, studies // 2, seed + 1000 + part) for part in range(6)]
            again = pd.DataFrame(pool.map(rates, tasks)).mean()
            print(f"{cell}: {level.loc[str(cell), high].to_dict()}, then {again.to_dict()}")
            level.loc[str(cell), high] = again
    plain_level = run(GRID, 0, False, studies // 10)
    power = run(GRID[1:], EFFECT, True, studies // 20)
    # Only without autocorrelation is the plain test valid, and its power worth comparing.
    powers = [run(GRID[:1], EFFECT, is_spectral, studies // 2) for is_spectral in (True, False)]
    print(
        "| form | false positives (%) | worst cell | plain test's, at worst (%) "
        "| power (%), without autocorrelation | plain test's | power (%), with it |\n|"
        + " --- |"
        * 7
    )
    for form in forms:
        own, plain = (one[form].item() for one in powers)
        print(
            f"| {form} | {level[form].min():.1f}–{level[form].max():.1f} | {level[form].idxmax()} "
            f"| {plain_level[form].max():.0f} | {own:.0f} | {plain:.0f} "
            f"| {power[form].mean():.0f} |",
            flush=True,
        )
