"""False positives, power and warnings of each test, in every cell of a grid of ordinary studies."""

import argparse
import collections
import functools
import multiprocessing
import os
import warnings
import zlib

import numpy as np

import ordination_xp as ox
from bench import hard_studies, neighbours, scenarios
from bench.studies import GRID, Study, dbrda, rarefied

LEVEL, EFFECT = 0.05, 0.3
PARTIAL = "linked + Condition(real)"
EQUAL = functools.partial(ox.dc_ca, equal_site_weights=True)
RIDGE = {name: functools.partial(getattr(ox, name), ridge=1) for name in ("cca", "dc_ca")}
# Each gives p-values, of which any at or under the level counts as a finding.
TESTS = {
    "CCA": lambda s: s.overall().p_value,
    "CCA, first axis": lambda s: s.overall(by="axis", n_axes=1).p_value,
    "CCA, second axis": lambda s: s.second_axis(),
    "CCA, a term given a real one": lambda s: s.beside_a_real_term("linked + real", by="type2"),
    "CCA, a term before a real one": lambda s: s.beside_a_real_term("x + real", "x", by="term"),
    "CCA, any species, max-T": lambda s: s.overall("x", by="species").p_fwer,
    "CCA, forward selection": lambda s: s.selection(),
    "CCA in blocks": lambda s: s.in_blocks(ox.Design(blocks=s.env["block"])),
    "CCA, robust": lambda s: s.overall(scheme="robust").p_value,
    "CCA, robust, given a real term": lambda s: s.beside_a_real_term(PARTIAL, scheme="robust"),
    "CCA, ridge of 1": lambda s: s.overall("x + a + group", RIDGE["cca"]).p_value,
    "dc-CA, ridge of 1": lambda s: s.with_traits(RIDGE["dc_ca"], random="env").p_value,
    "subjects, whole model": lambda s: s.repeated("model"),
    "subjects, treatment": lambda s: s.repeated("treatment", real="time"),
    "subjects, time": lambda s: s.repeated("time", real="treatment"),
    "subjects, interaction": lambda s: s.repeated("treatment:time", real="time"),
    "subjects, robust, treatment": lambda s: s.repeated("treatment", "time", scheme="robust"),
    "dc-CA, random traits": lambda s: s.with_traits().p_value,
    "dc-CA, random environment": lambda s: s.with_traits(random="env").p_value,
    "dc-CA, equal site weights": lambda s: s.with_traits(EQUAL, random="env").p_value,
    "dc-CA, first axis": lambda s: s.with_traits(by="axis", n_axes=1).p_value,
    "dc-CA, a term": lambda s: s.with_traits(random="env", by="type2").p_value[0],
    "dc-CA, any pair, max-T": lambda s: s.with_traits(by="fourth_corner").p_fwer,
    "RLQ": lambda s: s.with_traits(ox.rlq).p_value,
    "CO-CA, first axis": lambda s: s.coca(),
    "CO-CA, second axis": lambda s: s.coca(axis=2),
    "CO-CA, subjects": lambda s: s.coca_of_subjects(),
    "CO-CA in blocks": lambda s: s.coca_in_blocks(),
    "CO-CA in a series": lambda s: s.coca(design=ox.Design(within="series")),
    "PERMANOVA": lambda s: s.overall(method=dbrda).p_value,
    "PERMANOVA, a term given a real one": lambda s: s.beside_a_real_term(PARTIAL, method=dbrda),
    "PERMANOVA, subjects, treatment": lambda s: s.repeated("treatment", "time", dbrda),
    "PERMANOVA, subjects, time": lambda s: s.repeated("time", "treatment", dbrda),
    "PERMANOVA, a pair beside a far level": lambda s: s.beside_a_far_level(dbrda),
    "CCA, a pair beside a far level": lambda s: s.beside_a_far_level(ox.cca),
    "PERMANOVA, rarefied": lambda s: s.overall(method=rarefied).p_value,
    "dispersion": lambda s: s.dispersion(),
    "dispersion, unequal groups": lambda s: s.dispersion((0.25, 0.75), bias_adjust=True),
    "envfit, any variable": lambda s: s.envfit(),
    "varpart, a set given a real one": lambda s: s.varpart(),
    "RDA": lambda s: s.linear(ox.rda),
    "between groups": lambda s: s.linear(ox.between),
    "discriminant": lambda s: s.linear(ox.discriminant),
    "co-inertia": lambda s: s.linear(ox.coinertia),
    "OMI": lambda s: s.linear(ox.omi),
}
NEEDLESS = ("equal", "independent")
WARNINGS = {"depth": "deep", "masking": "mask", "spread": "dispersion differs"}


def rates(name, cell, effect, studies, seed=1):
    """Return the percentages of studies with a finding, a silent finding, and each warning."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{name} {cell} {effect}".encode())])
    seen = collections.Counter(found=0, silent=0, warned=0, depth=0, masking=0, spread=0)
    for _ in range(studies):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = np.min(TESTS[name](Study(cell, effect, rng))) <= LEVEL
            except ox.InputError as error:
                if "robust" not in str(error):
                    raise
                return None  # too few subjects
        warned = {
            key: any(part in str(w.message) for w in caught) for key, part in WARNINGS.items()
        }
        seen.update({key: int(value) for key, value in warned.items()})
        seen.update(warned=int(any(warned.values())))
        seen.update(found=int(found), silent=int(found and not warned["depth"]))
    return {key: 100 * count / studies for key, count in seen.items()}


def _one_cell(task):
    name, cell, studies = task
    return rates(name, cell, 0, studies), rates(name, cell, EFFECT, studies // 20)


def summary(name, results):
    """Return a test's line of the table. A cell in which most studies warn counts as warned of."""
    results = {cell: pair for cell, pair in results.items() if pair[0]}
    quiet = {cell: null for cell, (null, _) in results.items() if null["depth"] <= 50}
    worst = max(quiet, key=lambda cell: quiet[cell]["found"])
    levels = [null["found"] for null in quiet.values()]
    warned = [null for cell, (null, _) in results.items() if cell not in quiet]
    needless = np.mean(
        [null["warned"] for cell, (null, _) in results.items() if cell.effort in NEEDLESS]
    )
    power = np.mean([effect["found"] for _, effect in results.values()])
    silent = f"{len(warned)}: {max(null['silent'] for null in warned):.1f}" if warned else ""
    return (
        f"| {name} | {min(levels):.1f}–{max(levels):.1f} | {worst} | {silent} "
        f"| {power:.0f} | {needless:.1f} |"
    )


def hard_row(task):
    """Return the line of one of the hard studies: its level, its warnings and its power."""
    name, studies, seed = task
    cell, rng = hard_studies.cells()[name], np.random.default_rng([seed, zlib.crc32(name.encode())])

    def study(effect):
        with warnings.catch_warnings(record=True, action="always") as caught:
            is_found = np.min(cell.run(rng, effect)) <= LEVEL
        return is_found, any(not str(one.message).startswith("Dropped") for one in caught)

    found, warned = np.array([study(0) for _ in range(studies)]).T
    power = np.mean([study(cell.effect)[0] for _ in range(studies // 5)])
    silent, needless = np.mean(found & ~warned), " (needless)" if cell.is_sound else ""
    return (
        f"| {name} | {100 * found.mean():.1f} | {100 * silent:.1f} "
        f"| {100 * warned.mean():.1f}{needless} | {100 * power:.0f} |"
    )


def headline(studies):
    """Print the level and the power of the schemes in the studies that they were made for."""

    def coca(rng, scheme, **settings):
        fit = ox.coca(*scenarios.two_communities(rng, **settings), n_axes=1)
        return ox.permutation_test(fit, 199, seed=rng, scheme=scheme).p_value[0]

    def cca(rng, scheme, **settings):
        fit = ox.cca(*scenarios.unequal_depth(rng, **settings))
        return ox.permutation_test(fit, 199, seed=rng, scheme=scheme).p_value[0]

    print("| study | robust (%) | weighted (%) |\n| --- | --- | --- |")
    for test, settings in (
        (coca, {"gradient": 0}),
        (coca, {"effect": 0.3}),
        (cca, {"size": 0.3}),
        (cca, {"size": 1, "effect": 0.3}),
    ):
        found = [
            np.mean(
                [
                    test(np.random.default_rng(i), scheme, **settings) <= LEVEL
                    for i in range(studies)
                ]
            )
            for scheme in ("robust", "weighted")
        ]
        print(f"| {test.__name__} {settings} | {100 * found[0]:.1f} | {100 * found[1]:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the tests whose names contain one of these")
    parser.add_argument("--studies", type=int, default=1000, help="in each cell, without an effect")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--cells", action="store_true", help="show every cell as well")
    parser.add_argument("--seed", type=int, default=1, help="of the hard and the spatial studies")
    parser.add_argument("--neighbours", action="store_true", help="only space and phylogeny")
    options = parser.parse_args()

    def chosen(names):
        return [name for name in names if any(part in name for part in options.names or [""])]

    if not options.names and not options.neighbours:
        headline(options.studies)
    os.environ["OMP_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        if forms := chosen(neighbours.FORMS):
            neighbours.table(pool, forms, options.studies, options.seed)
        if options.neighbours:
            return
        print(
            "\n| study | false positives (%) | those without a warning (%) | warnings (%) "
            "| power (%) |\n|" + " --- |" * 5
        )
        hard = [(name, options.studies, options.seed) for name in chosen(hard_studies.cells())]
        for line in pool.imap(hard_row, hard):
            print(line, flush=True)
        print(
            "\n| test | false positives (%) | worst cell | cells that warn: most silent false "
            "positives (%) | power (%) | needless warnings (%) |\n|" + " --- |" * 6
        )
        for name in chosen(TESTS):
            tasks = [(name, cell, options.studies) for cell in GRID]
            results = dict(zip(GRID, pool.map(_one_cell, tasks, chunksize=1), strict=True))
            print(summary(name, results), flush=True)
            for cell, (null, effect) in results.items() if options.cells else ():
                print(f"    {cell}: {null}; power {effect and effect['found']}", flush=True)


if __name__ == "__main__":
    main()
