"""What the sets of flows share: graphs, their Laplacians, and Newton's method on potentials."""
