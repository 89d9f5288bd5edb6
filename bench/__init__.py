"""Benchmarks beside the peers, and simulations. Run each as `python -m bench.NAME`."""
