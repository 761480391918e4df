"""Sparse matrices, and the LDL' factorization of quasi-definite ones. Read it in this order:

`matrix`     a static pattern with its stored entries, and their products
`segments`   the sums in those products
`ordering`   minimum degree, by many pivots at once
`tiling`     which pivots are taken as dense tiles
`blocks`     which of the other columns have the same rows
`symbolic`   the lists of indices that a factorization follows, made once for each pattern
`passes`     how each device walks those lists
`ldl`        the numbers, in loops whose program does not grow with the matrix
"""
