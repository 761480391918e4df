"""Projections, shadows, curves and flows, written once against the set interface."""
