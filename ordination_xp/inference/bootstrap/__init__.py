"""The bootstrap: how far an ordination would move in another survey of the same kind.

`resample` draws the sites, `kernels` refits a batch of replicates, and `intervals` turns those into
confidence intervals.
"""
