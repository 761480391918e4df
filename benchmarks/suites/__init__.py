"""One module for each benchmark. Its `main()` yields the tables."""
