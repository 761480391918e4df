"""The search behind `ConvexHull`."""
