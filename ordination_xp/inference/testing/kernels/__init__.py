"""The array kernels: each gives a row of numbers for every permutation, or fold, of a batch."""
