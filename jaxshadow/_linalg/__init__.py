"""Factorizations and iterative linear solvers."""
