"""Cross-validation: how well a fit predicts the sites, or the species, that it has not seen.

`cross_validation` assigns the folds and reports the result. `procedures` says how each kind of fit
is refitted, and the two modules of kernels do that for a whole batch of folds at once.
"""
