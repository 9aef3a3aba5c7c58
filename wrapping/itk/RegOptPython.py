"""The classes of itk-regopt in the `itk` namespace. ITK runs this file twice: it only imports."""

from itk_regopt.v4 import *  # noqa: F403

swig = {}
