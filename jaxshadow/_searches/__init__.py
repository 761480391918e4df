"""The algorithms that find faces. They know nothing of sets."""
