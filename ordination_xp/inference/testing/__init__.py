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
"""
