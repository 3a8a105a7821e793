"""Benchmarks. From the project's root, `python -m bench` lists them."""
