"""Permutation tests.

Read `reference` first. It computes every statistic and its p-value as the papers define them, in
plain NumPy and one permutation at a time. Everything else here either decides what to test, or
computes the same numbers faster.

A call of `permutation.permutation_test` then goes through these steps.

1. `procedures/` has a class for each kind of fit, which says which tests that fit has.
2. `regressions` turns each row of the result table into a regression of a response on some
   predictors, given covariates. With repeated measures, `strata` does that.
3. `kernels/choice` picks the kernel: the function that computes those rows' statistics for a whole
   batch of permutations. `hypotheses` holds the rows, their kernel and their permutations.
4. `counts` runs the kernel, and counts the permutations that reach the observed statistic.
5. `p_values` turns the counts into p-values, and `result_table` into a `results.PermutationTest`.
6. `diagnostics/` warns of whatever in the data makes that result mislead.

Three tests to follow, after `reference` and `permutation`:

- A partial CCA: `procedures/constrained` and `regressions`.
- A robust CO-CA: `procedures/coca`, and for the axes after the first `later_axes`.
- A PERMANOVA with subjects: as the CCA, and then `strata`.

These words are used throughout.

draw
    One rearrangement of the data: a permutation, a set of signs, or both.
reach
    A draw reaches the observed statistic if its own statistic is at least as large.
row
    One hypothesis, and so one row of the result table: the model, a term, an axis or a species.
level
    What is permuted: the "sites", or in a fit with traits also the "species".
side
    The variables of a level: "env" for the sites, and "traits" for the species.
plan
    The design, the seed and the number of draws at one level.
relation
    A weighted regression: a response, the predictors that are tested, and their covariates.
unit
    What is moved, or has its sign flipped, as a whole: a site, a subject, a plot or a block.
"""
