"""The dense engine behind `Polytope`."""
