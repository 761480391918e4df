"""The set interface, and one module for each set."""
