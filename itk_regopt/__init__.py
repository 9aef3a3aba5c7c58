"""Fast optimizers and a symmetric 4D motion model for ITK and elastix."""

__version__ = "0.1.0"
