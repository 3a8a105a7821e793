"""Eigenvalues and linear systems, on the matrix's own device."""
