"""From a design and a seed to permutations or sign flips. Nothing here knows a statistic."""
