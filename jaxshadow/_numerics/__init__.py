"""Numerical foundations: nothing here knows of sets or solvers."""
