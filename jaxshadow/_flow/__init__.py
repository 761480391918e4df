"""The shadow flow and its integrator."""
