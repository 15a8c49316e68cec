"""The names that the docstring examples use."""

from typing import Any

import control as ct
import numpy as np
import pytest

import control_mor_ext as mor


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(ct=ct, np=np, mor=mor)
