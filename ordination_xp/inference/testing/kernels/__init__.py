"""The fast forms of the statistics in `testing.reference`, computed for a batch of draws at once.

A *kernel* takes a batch of draws (permutations, or signs), and gives a row of statistics for each.
Read `testing.reference` first. Then `choice` says which kernel serves when, and `regression` has
the notation and the main identity. The robust scheme is in `robust`, and CO-CA's axes in `coca`.
"""
