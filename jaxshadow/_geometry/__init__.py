"""Projections, shadows and curves, written once against the set interface."""
