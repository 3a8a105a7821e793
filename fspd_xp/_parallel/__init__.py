"""Threads, progress and Dask."""
