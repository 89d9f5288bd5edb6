"""What can be concluded from a fit.

testing/
    Permutation tests. Its own docstring says in which order to read it.
validation/
    Cross-validation.
bootstrap/
    Confidence intervals and regions.

The modules beside those folders are analyses that rest on the permutation test: `permanova`,
`envfit`, `varpart` and `selection`.
"""
