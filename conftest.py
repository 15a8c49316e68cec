"""Settings for the tests, and the names that the docstring examples use."""

import os

# The tests run in parallel on small matrices, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import control_mor_ext as mor

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("CONTROL_MOR_EXAMPLES", "15")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _example_names_and_clean_figures(doctest_namespace):
    doctest_namespace.update(ct=ct, np=np, mor=mor)
    yield
    plt.close("all")
