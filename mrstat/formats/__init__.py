"""Files and wire formats. Their units are converted here and nowhere else."""

import importlib
import warnings

# Importing ismrmrd turns on every warning for the whole process, unless it is done in here.
with warnings.catch_warnings():
    importlib.import_module("ismrmrd")
