"""Studies in which a plain permutation test misleads: each cell must hold its level, or warn.

A cell is a function of a generator and an effect, which runs one study and returns its p-value.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage

import ordination_xp as ox
from bench import scenarios
from ordination_xp.errors import muted

PERMUTATIONS = 99
SHARED = Path(__file__).parents[2] / "shared"
SUBJECTS = ox.Design(subjects="subject")
METHODS = {
    "CCA": ox.cca,
    "RDA": ox.rda,
    "Euclidean dbRDA": lambda y, *model: ox.dbrda(ox.distances(y, "euclidean"), *model),
    "Bray–Curtis": lambda y, *model: ox.dbrda(ox.distances(y), *model),
}


@dataclasses.dataclass(frozen=True)
class Cell:
    """`is_sound` says that nothing is wrong with the study, so that any warning is needless."""

    run: Callable
    effect: float
    is_sound: bool = False


def p_value(fit, rng, row=0, **options):
    return ox.permutation_test(fit, PERMUTATIONS, seed=rng, **options).p_value[row]


@functools.cache
def two_tables(name):
    """Return two real communities, or None if they may not be copied and are not at hand."""
    if name == "ardeche":
        river = ox.datasets.ardeche()
        return river.caddisflies, river.mayflies
    files = {"roadside": ("beetles", "plants"), "meadows": ("bryophytes", "vascular")}[name]
    paths = [SHARED / "data" / name / f"{file}.csv" for file in files]
    if not all(path.exists() for path in paths):
        return None
    first, second = (pd.read_csv(path, index_col=0) for path in paths)
    return (np.log1p(first) if name == "roadside" else first), second


@functools.cache
def site_groups(name, count):
    with muted():
        scores = ox.coca(*two_tables(name), n_axes=2).scores("predictor_sites")
    return fcluster(linkage(scores, "ward"), count, "maxclust")


def later_axis(name, groups, scheme, rng, effect):
    """Test the first axis that is not there; with an effect, the last one that is."""
    tables = scenarios.regrouped(rng, *two_tables(name), groups=site_groups(name, groups))
    return p_value(ox.coca(*tables, n_axes=groups - bool(effect)), rng, -1, scheme=scheme)


def later_axis_of_subjects(rng, effect):
    """Two communities share the treatment, and with an effect also the time."""
    tables = [scenarios.repeated_measures(rng, treatment=1.2, time=effect) for _ in range(2)]
    design = ox.Design(subjects=tables[0][1]["subject"])
    return p_value(ox.coca(tables[0][0], tables[1][0], n_axes=2), rng, -1, design=design)


def patchy_group(method, scheme, settings, rng, effect):
    community, env = scenarios.patchy_small_group(rng, effect=effect, **settings)
    return p_value(METHODS[method](community, env), rng, scheme=scheme)


def patchy_end(method, scheme, rng, effect):
    """Counts grow more clumped towards the long tail of a skewed gradient, beside a real one."""
    env = pd.DataFrame({"x": rng.lognormal(0, 0.7, 60), "real": rng.normal(size=60)})
    shift = env.to_numpy() @ (rng.normal(size=(2, 50)) * [[effect], [0.4]])
    mean = scenarios.expected(rng, np.full(60, 8.0), shift)
    community = scenarios.counts(rng, mean, 3 / env[["x"]].to_numpy() ** 1.5)
    return p_value(METHODS[method](community, env), rng, by="type2", scheme=scheme)


def patchy_subjects(method, scheme, rng, effect):
    """The 6 treated subjects of 24 differ more from one another than the others do."""
    subject = np.arange(72) // 3
    is_treated = np.arange(24) < 6
    own = rng.normal(size=(24, 30)) * np.where(is_treated, 0.9, 0.4)[:, None]
    # These factors have mean 1, so that the groups' mean abundances are the same.
    own -= np.where(is_treated, 0.9, 0.4)[:, None] ** 2 / 2
    shift = own + effect * np.outer(is_treated, rng.normal(size=30))
    mean = 8 * rng.lognormal(0, 0.5, 30) * np.exp(shift[subject])
    env = pd.DataFrame({"treated": is_treated[subject], "subject": subject})
    fit = METHODS[method](scenarios.counts(rng, mean, 5.0), env, "treated")
    return p_value(fit, rng, design=SUBJECTS, scheme=scheme)


def small_group_of_other_depth(fold, rng, effect):
    """Ten sites of 50 are counted `fold` times as deeply, which is too little for that warning."""
    group = np.arange(50) < 10
    effort = rng.lognormal(1.5, 0.3, 50) * fold**group
    mean = scenarios.expected(rng, effort, effect * np.outer(group, rng.normal(size=100)))
    return p_value(ox.cca(scenarios.counts(rng, mean, 1.0), {"group": group}), rng)


@functools.cache
def deep_table(name):
    """Return a table of simulated or real reads, or None if it is not at hand."""
    if name == "gut":
        return ox.filter_sites(ox.datasets.gut().community, min_total=1000).iloc[:60]
    path = SHARED / "cases/files/table.qza"
    if not path.exists():
        return None
    return ox.filter_sites(ox.read_table(path, sparse=False), min_total=1000)


def thinned(name, metric, fold, repeats, rng, effect):
    community, env = scenarios.thinned(rng, deep_table(name), fold=fold, effect=effect)
    if repeats:
        between = ox.distances(community, metric, rarefy=True, repeats=repeats, seed=rng)
    else:
        between = ox.distances(ox.transform(community, "total"), metric)
    return p_value(ox.dbrda(between, env), rng)


def unequal_depth(metric, fold, repeats, rng, effect):
    community, env = scenarios.unequal_depth(rng, effect=effect, ratio=fold)
    if metric == "hellinger":
        return p_value(ox.rda(ox.transform(community, metric), env), rng)
    options = {"rarefy": True, "repeats": repeats, "seed": rng} if repeats else {}
    return p_value(ox.dbrda(ox.distances(community, metric, **options), env), rng)


def both_strata(method, row, settings, rng, effect):
    community, env = scenarios.weighed_at_each_visit(rng, effect=effect, **settings)
    table = ox.transform(community, "total") if method != "CCA" else community
    fit = METHODS[method](table, env, "mass")
    return p_value(fit, rng, row, by=None if row is Ellipsis else "type2", design=SUBJECTS)


def cells():
    """Return every cell by name. A † marks the settings that no warning was tuned on."""
    found = {}

    def add(name, run, *arguments, effect, is_sound=False):
        found[name] = Cell(functools.partial(run, *arguments), effect, is_sound)

    for name, groups in (("roadside", 3), ("roadside", 2), ("meadows", 3), ("ardeche", 2)):
        for scheme in ("combined", "robust") if two_tables(name) else ():
            title = f"later axes: {name} in {groups} groups, {scheme}"
            add(title, later_axis, name, groups, scheme, effect=1, is_sound=True)
    add("later axes: subjects, combined", later_axis_of_subjects, effect=0.3, is_sound=True)

    spreads = {
        "8 patchy sites of 40": {},
        "8 very patchy sites of 40": {"sizes": (0.5, 5)},
        "32 patchy sites of 40": {"sizes": (3, 1)},
        "20 patchy sites of 40": {"sites": (20, 20)},
        "15 rather patchy sites of 90": {"sites": (15, 75), "sizes": (2, 3), "species": 80},
        "12 patchy sites of 60 †": {"sites": (12, 48), "sizes": (0.7, 2), "species": 25},
        "8 sites of 40, none patchy": {"sizes": (2, 2)},
        "4 sites of 30, none patchy †": {"sites": (4, 26), "sizes": (0.5, 0.5)},
    }
    for method in METHODS:
        for scheme in (None, "robust"):
            test = f"spread: {method}, {scheme or 'default'}"
            # Euclidean distances give RDA's test again, so two cells are enough to show that.
            chosen = list(spreads.items())[: 2 if method == "Euclidean dbRDA" else None]
            for title, settings in chosen:
                arguments = patchy_group, method, scheme, settings
                add(f"{test}, {title}", *arguments, effect=0.3, is_sound="none" in title)
            if method == "Euclidean dbRDA":
                continue
            add(f"{test}, a patchy end of a gradient", patchy_end, method, scheme, effect=0.15)
            add(
                f"{test}, 6 scattered subjects of 24 †", patchy_subjects, method, scheme, effect=0.5
            )
    for fold in (0.5, 2):
        title = f"spread: CCA, default, 10 sites of 50 at {fold} times the depth"
        add(title, small_group_of_other_depth, fold, effect=0.3)

    for metric, fold in (("jaccard", 1), ("jaccard", 1.25), ("jaccard", 1.5), ("bray", 2)):
        for repeats in (0, 10) if fold > 1.25 else (0,):
            title = f"{metric}, {fold}-fold" + (", rarefied 10 times" if repeats else "")
            options = {"is_sound": bool(repeats) or fold == 1}
            add(
                f"depth: Poisson, {title}",
                unequal_depth,
                metric,
                fold,
                repeats,
                effect=0.15,
                **options,
            )
            for name in ("gut", "qza"):
                if deep_table(name) is not None:
                    arguments = thinned, name, metric, fold, repeats
                    add(f"depth: {name} thinned, {title}", *arguments, effect=0.9, **options)
    add(
        "depth: Poisson, RDA of Hellinger, 1.5-fold †",
        unequal_depth,
        "hellinger",
        1.5,
        0,
        effect=0.15,
    )

    masses = {"": {}, ", 12 subjects seen twice †": {"subjects": 12, "visits": 2, "within": 0.2}}
    for method in ("CCA", "Bray–Curtis"):
        for title, settings in masses.items():
            for stratum, row in (("between", 0), ("within", -1), ("whole model", Ellipsis)):
                arguments = both_strata, method, row, settings
                add(f"strata: {method}, {stratum}{title}", *arguments, effect=0.3, is_sound=True)
    return found
