"""Times what each kernel gains: a job that it serves, with it and with it ruled out."""

import contextlib
import itertools
import warnings
from unittest.mock import patch

import numpy as np

import ordination_xp as ox
from bench.cohort import load_compiled_loops
from bench.measuring import timed
from bench.workloads import microbiome, survey
from ordination_xp.inference.testing import counts
from ordination_xp.inference.testing.kernels import choice, factor_levels, responses, robust


def timed_test(fit, count=999, **options):
    """Return a call that tests a fit in double precision, and without the diagnostics."""
    options = {"scheme": "weighted", "keep_null": True, "seed": 1} | options
    return lambda: ox.permutation_test(fit, count, **options)


def jobs():
    """Yield a kernel's name, a job's name and call, and a patch that rules the kernel out."""
    region, taxa = survey("region"), microbiome()
    cca = ox.cca(region["community"], region["env"])
    dc_ca = ox.dc_ca(region["community"], region["env"], region["traits"])
    model = ox.cca(taxa["community"], taxa["env"], "diet + x0 + x1")
    subjects = ox.cca(taxa["community"], taxa["env"], "subject")
    clinics = ox.dbrda(ox.distances(taxa["community"]), taxa["env"], "clinic")

    def never(module, name):
        return patch.object(module, name, np.inf)

    is_never_narrow = patch.object(choice.KernelChooser, "is_narrow", return_value=False)
    yield "MovingResponse", "dc-CA of `region`", timed_test(dc_ca, 9999), is_never_narrow
    has_no_gram = patch.object(
        choice, "cheapest_form", lambda table, _, on: responses.cheapest_form(table, None, on)
    )
    yield "HalfGram", "CCA of `region`", timed_test(cca), has_no_gram
    by_species = timed_test(model, by="species", keep_null=None)
    is_all_dense = never(responses, "_FEWEST_SPARSE_CELLS")
    yield "Columns", "species of `microbiome`", by_species, is_all_dense
    lists_no_pairs = never(factor_levels, "_FEWEST_PREDICTORS")
    yield "FactorLevels", "200 subjects of `microbiome`", timed_test(subjects), lists_no_pairs
    has_no_loop = never(factor_levels, "_FEWEST_ROWS_TO_LOOP")
    yield "GroupSums", "25 clinics of `microbiome`", timed_test(clinics, 9999), has_no_loop
    # The first question is whether the axes can share a product; the others are about each axis.
    answers = itertools.chain([True], itertools.repeat(False))
    shares_nothing = patch.object(choice, "covariates_explain_nearly_all", side_effect=answers)
    yield "AxisStatistics", "10 axes of `region`", timed_test(cca, by="axis"), shares_nothing
    stays_double = patch.object(counts, "in_single_precision_if_faster", lambda exact, *_: exact)
    counted = timed_test(cca, 9999, keep_null=False)
    yield "SinglePrecisionStatistics", "CCA of `region`", counted, stays_double
    stores_nothing = patch.object(robust, "_MOST_HELD", 0)
    yield "StoredForm", "CCA of `region`", timed_test(cca, 9999, scheme="robust"), stores_nothing


def main():
    warnings.simplefilter("ignore", ox.OrdinationWarning)
    load_compiled_loops()
    print("| kernel | job | with it (s) | without (s) | gain |\n|" + " --- |" * 5)
    for kernel, job, call, ruled_out in jobs():
        call()
        seconds = []
        for context in (contextlib.nullcontext(), ruled_out):
            with context:
                seconds.append(timed(call)[0])
        ours, without = seconds
        print(f"| {kernel} | {job} | {ours:.2g} | {without:.2g} | {without / ours:.2g}× |")


if __name__ == "__main__":
    main()
