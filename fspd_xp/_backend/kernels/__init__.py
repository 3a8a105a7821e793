"""Fused loops. Each Numba kernel, NAME.py, stands beside its CUDA twin, NAME.cu."""
