"""Calls of every public function on a study. A test fails if a function has none here."""

import dataclasses
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import ordination_xp as ox
from bench.scenarios import random_tree

DRAWS = 19


@dataclasses.dataclass(frozen=True)
class Call:
    """`exempt` names, with the reason, each change of a study that may change this result."""

    run: Callable
    exempt: dict


#: By name; the part before any colon is the public function.
CALLS = {}


def add(name, run, *exemptions):
    CALLS[name] = Call(run, {change: why for one in exemptions for change, why in one.items()})


SPARSE = ("sparse matrices", "sparse frames")
UNLABELLED = ("arrays beside sorted numbers", "nested lists", "sparse matrices")
DENSE_ONLY = dict.fromkeys(SPARSE, "the method refuses a sparse table")
RANDOM = dict.fromkeys(("sites reordered", "species reordered"), "the draws go by position")
BY_COLUMN = {"species reordered": "the arguments name columns by position"}
NEEDS_LABELS = dict.fromkeys(UNLABELLED, "the arguments name species by label")


def cca(s, **options):
    return ox.cca(s.y, s.env, s.formula, dtype=s.dtype, **options)


def rda(s, **options):
    return ox.rda(s.y, s.env, s.formula, dtype=s.dtype, **options)


def bray(s):
    return ox.distances(s.y, dtype=s.dtype)


def dbrda(s):
    return ox.dbrda(bray(s), s.env, s.formula, dtype=s.dtype)


def traits_of(s):
    """Return the traits; in the community's order where that has no labels to match them by."""
    return s.traits if isinstance(s.y, pd.DataFrame) else s.traits.loc[s.counts.columns]


def without_interactions(study):
    return dataclasses.replace(study, formula=study.formula.replace("*", "+").replace(":", " + "))


def with_traits(method, s, **options):
    formulas = {"env_formula": s.formula, "trait_formula": "t + form"}
    return method(s.y, s.env, traits_of(s), dtype=s.dtype, **formulas | options)


def coca(s, **options):
    return ox.coca(s.y, s.other, n_axes=2, dtype=s.dtype, **options)


def ca(s):
    return ox.ca(s.y, dtype=s.dtype)


def pca(s, **options):
    return ox.pca(s.y, dtype=s.dtype, **options)


def in_community_order(s, *names):
    """Return variables for a method of one table, whose rows are then the sites' own."""
    return s.env_form(s.variables.loc[s.counts.index, list(names)])


def species_distances(s):
    numbers = s.traits.loc[s.counts.columns, ["u"]]
    return ox.distances(numbers, "euclidean")


def tested(fit, **options):
    return ox.permutation_test(fit, DRAWS, seed=1, **options)


def subjects(s):
    return ox.Design(subjects=s.column("subject"))


def stored(result):
    with tempfile.TemporaryDirectory() as folder:
        ox.save(result, Path(folder, "result.ox"))
        return ox.load(Path(folder, "result.ox"))


def read_back(s):
    with tempfile.TemporaryDirectory() as folder:
        s.counts.rename_axis("site").to_csv(Path(folder, "counts.csv"))
        return ox.read_table(Path(folder, "counts.csv")).set_axis(s.counts.index)


def tree_of(labels):
    """Return a tree of some labels that is the same whatever their order."""
    newick, _ = random_tree(np.random.default_rng(0), sorted(labels))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tree.nwk").write_text(newick)
        return ox.read_tree(Path(folder, "tree.nwk"))


def in_space(s):
    return ox.Design(space=s.columns("mass", "size"))


def reported(s):
    """Return the share of the inertia that a report opens with."""
    with tempfile.TemporaryDirectory() as folder:
        ox.report(cca(s), Path(folder, "report.html"))
        page = Path(folder, "report.html").read_text("utf-8")
    return np.array([float(re.search(r"explains? ([\d.]+)% of the (?:total )?inertia", page)[1])])


add("ca", ca)
add("cca", cca)
add("cca: covariates", lambda s: ox.cca(s.y, s.columns("x", "f"), covariates=s.columns("z")))
add("cca: ridge", lambda s: ox.cca(s.y, s.env, "x + z + f", ridge=0.5, dtype=s.dtype))
add("cca: residual", lambda s: cca(s).residual())
add("rda", rda)
add("rda: weighted", lambda s: rda(s, scale=True, row_weights=s.column("size")))
add("dbrda", dbrda)
add("dc_ca", lambda s: with_traits(ox.dc_ca, s))
add("dc_ca: partial", lambda s: with_traits(ox.dc_ca, s, trait_formula="t + Condition(u)"))
add("dc_ca: residual", lambda s: with_traits(ox.dc_ca, s, equal_site_weights=True).residual())
add("dc_pca", lambda s: with_traits(ox.dc_pca, s))
add("rlq", lambda s: with_traits(ox.rlq, s, env_formula="x + f + Condition(z)"))
add("cwm_rda", lambda s: with_traits(ox.cwm_rda, s))
add("snc_rda", lambda s: with_traits(ox.snc_rda, s, env_formula="x + f"))
add("coca", coca)
add("coca: symmetric", lambda s: coca(s, method="symmetric", site_weights=s.column("size")))
add("coca: detrended", lambda s: coca(s, detrend=2))
add("coca: covariates", lambda s: coca(s, covariates=s.columns("g", "z")))
add("cca_pls", lambda s: ox.cca_pls(s.y, s.env, "x + z + f", n_axes=2, dtype=s.dtype))
add("wa", lambda s: ox.wa(s.y, s.columns("x", "z"), dtype=s.dtype))
add("wa_pls", lambda s: ox.wa_pls(s.y, s.column("x"), n_axes=2, dtype=s.dtype))
add("dca", lambda s: ox.dca(s.y, n_axes=1, dtype=s.dtype))
add("pca", lambda s: pca(s, row_weights=s.column("size")))
add("pcoa", lambda s: ox.pcoa(bray(s), row_weights=s.column("size"), dtype=s.dtype))
add("pcoa: species", lambda s: ox.pcoa(bray(s), community=s.y, dtype=s.dtype))
add("nmds", lambda s: ox.nmds(bray(s), starts=1, seed=1, community=s.y, dtype=s.dtype))
add("dpcoa", lambda s: ox.dpcoa(s.y, species_distances(s), dtype=s.dtype))
add("nonsymmetric_ca", lambda s: ox.nonsymmetric_ca(s.y, dtype=s.dtype))
add("decentred_ca", lambda s: ox.decentred_ca(s.y, s.column("size"), dtype=s.dtype))
add("duality_diagram", lambda s: ox.duality_diagram(s.y, s.column("size"), dtype=s.dtype))
add("fuzzy_ca", lambda s: ox.fuzzy_ca(s.y, [4, 5], dtype=s.dtype), BY_COLUMN, DENSE_ONLY)
add("fuzzy_pca", lambda s: ox.fuzzy_pca(s.y, [4, 5], dtype=s.dtype), BY_COLUMN, DENSE_ONLY)
add("hill_smith", lambda s: ox.hill_smith(in_community_order(s, "x", "z", "f"), dtype=s.dtype))
add("mixed", lambda s: ox.mixed(in_community_order(s, "x", "z", "rare"), dtype=s.dtype))
add("mca", lambda s: ox.mca(in_community_order(s, "f", "g", "rare"), dtype=s.dtype))
add("between", lambda s: ox.between(ca(s), s.column("f")))
add("within", lambda s: ox.within(pca(s), s.column("g")))
add("discriminant", lambda s: ox.discriminant(s.other, s.column("f"), dtype=s.dtype))
add("coinertia", lambda s: ox.coinertia(pca(s), ox.pca(s.columns("x", "z"), dtype=s.dtype)))
add("omi", lambda s: ox.omi(s.y, s.columns("x", "z", "f"), dtype=s.dtype))
add("dispersion", lambda s: ox.dispersion(bray(s), s.column("f"), dtype=s.dtype))

for by in (None, "type2", "term", "axis", "species", "alone"):
    add(f"permutation_test: CCA by {by}", lambda s, by=by: tested(cca(s), by=by))
add("permutation_test: pairs", lambda s: tested(ox.cca(s.y, s.env, "z + f"), by="pairs"), {
    "levels reordered": "the pairs are named in the order of the levels"
})  # fmt: skip
add("permutation_test: blocks", lambda s: tested(rda(s), design=ox.Design(blocks=s.column("g"))))
add("permutation_test: subjects", lambda s: tested(cca(s), by="type2", design=subjects(s)))
add(
    "permutation_test: both strata",
    lambda s: tested(ox.rda(s.y, s.env, "mass + x"), by="type2", design=subjects(s)),
)
for method in (cca, rda, dbrda):
    name = f"permutation_test: robust {method.__name__}"
    add(name, lambda s, method=method: tested(method(s), scheme="robust"))
for by in ("type2", "fourth_corner"):
    name = f"permutation_test: dc-CA by {by}"
    add(
        name,
        lambda s, by=by: tested(
            # The pairs of an interaction leave out a reference level, whichever that is.
            with_traits(ox.dc_ca, s if by == "type2" else without_interactions(s)),
            by=by,
        ),
        {"species reordered": RANDOM["species reordered"]},
    )
add("permutation_test: CO-CA", lambda s: tested(coca(s)))
add(
    "permutation_test: in space",
    lambda s: tested(ox.cca(s.y, s.env, "z + g"), by="type2", design=in_space(s)),
    {"other units": "a map is changed by stretching it in one direction"},
)
add("permanova", lambda s: ox.permanova(bray(s), s.env, s.formula, DRAWS, by="type2", seed=1))
add("envfit", lambda s: ox.envfit(ca(s), s.env, DRAWS, formula="poly(z, 2) + x + f:g", seed=1))
add("envfit: DCA", lambda s: ox.envfit(ox.dca(s.y, n_axes=1), s.columns("x", "f"), DRAWS, seed=1))
add(
    "varpart",
    lambda s: ox.varpart(
        ox.rda(s.y, s.env, "x + f + Condition(z)"), {"a": "x", "b": "f"}, 0, seed=1
    ),
)
add(
    "forward_selection",
    lambda s: ox.forward_selection(ox.cca(s.y, s.env, "x + z + f"), DRAWS, alpha=1, seed=1),
    {"sites reordered": RANDOM["sites reordered"]},
)
add("cross_validate", lambda s: ox.cross_validate(coca(s)))
add(
    "cross_validate: groups",
    lambda s: ox.cross_validate(ox.cca(s.y, s.env, "x + g"), groups=s.column("subject")),
)
add(
    "bootstrap",
    lambda s: ox.bootstrap(cca(s), DRAWS, seed=1),
    {"sites reordered": RANDOM["sites reordered"]},
)
add("draw_permutations", lambda s: ox.draw_permutations(len(s.counts), DRAWS, seed=1))

for metric in ("bray", "jaccard", "euclidean", "canberra", "horn", "hellinger", "chi_square"):
    add(f"distances: {metric}", lambda s, metric=metric: ox.distances(s.y, metric, dtype=s.dtype))
for metric in ("unifrac", "weighted_unifrac", "normalized_unifrac"):
    add(
        f"distances: {metric}",
        lambda s, metric=metric: ox.distances(s.y, metric, tree=tree_of(s.counts), dtype=s.dtype),
        NEEDS_LABELS,
    )
add("distances: rarefied", lambda s: ox.distances(s.y, rarefy=True, repeats=2, seed=1), RANDOM)
for name in ("hellinger", "wisconsin", "chi_square", "rclr", "downweight"):
    add(f"transform: {name}", lambda s, name=name: ox.transform(s.y, name))
add("filter_species", lambda s: ox.filter_species(s.y, min_sites=2))
add("filter_sites", lambda s: ox.filter_sites(s.y, min_total=s.counts.sum(axis=1).median()))
add("rarefy", lambda s: ox.rarefy(s.y, seed=1), RANDOM)
add("aggregate", lambda s: ox.aggregate(s.y, s.traits["form"]), NEEDS_LABELS)
add("read_table", read_back)
add("read_tree", lambda s: tree_of(s.counts).distances())
add("save", lambda s: stored(cca(s)))
add("load", lambda s: stored(tested(cca(s), by="type2")))
add("report", reported)
