"""The computations of Mortagy, Gupta and Pokutta, "Walking in the Shadow"."""
