"""The driver behind `solve`, its objectives, and one module for each solver."""
