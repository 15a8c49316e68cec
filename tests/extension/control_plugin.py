"""A pytest plugin that runs python-control's own tests against this package.

With CONTROL_MOR_MODE=extended the hook is on. With `replaced`, the tests' calls of each name that
both packages have go to ours. Calls between the packages' own functions stay as they are.
"""

import inspect
import os
import sys
from functools import wraps

import control as ct
import control.matlab
import numpy as np

import control_mor_ext as mor


def pytest_runtest_setup():
    np.random.seed(0)  # noqa: NPY002  (some of their tests draw unseeded models, and fail by chance)


def for_tests(theirs, ours):
    @wraps(theirs)
    def function(*args, **kwargs):
        caller = inspect.currentframe().f_back.f_globals.get("__name__", "")
        return (ours if caller.endswith("_test") else theirs)(*args, **kwargs)

    return function


def replace():
    shared = [name for name in mor.__all__ if inspect.isfunction(getattr(ct, name, None))]
    changes = {
        getattr(ct, name): for_tests(getattr(ct, name), getattr(mor, name)) for name in shared
    }
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "control":
            for key, value in list(vars(module).items()):
                if inspect.isfunction(value) and value in changes:
                    setattr(module, key, changes[value])


{"extended": mor.extend_control, "replaced": replace}[os.environ["CONTROL_MOR_MODE"]]()
