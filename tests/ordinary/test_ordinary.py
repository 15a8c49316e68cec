"""A few models of each group, and under `slow` all. `python -m ordinary` runs other seeds."""

import pytest

from .checks import CHECKS, run
from .models import GROUPS, NoModel, model, names

QUICK = [
    *("rss 2 1 0", "rss 20 1 17", "rss 50 1 6", "rss 10 3 0", "drss 10 1 16", "drss 20 3 1"),
    *("plant AC1", "plant ROC7", "sampled HE1", "sampled TMD", "lqg AC3", "lqg NN1"),
    *("tf AC1", "tf AC3", "tf FS", "tf PAS", "tf TMD", "tf sampled NN12", "tf rss 5 3 0"),
    *("loop mixsyn-zero", "controller hinfsyn-lags", "late hinfsyn-motor", "loop h2syn-column"),
    *("pade 20 tf", "typed pi_loop 10", "typed quotient 10", "typed notches 10"),
]
# This takes minutes, and is like "lqg ISS1".
TWINS = ["lqg ISS2"]
WHOLE = [name for group in GROUPS for name in names(group, range(2)) if name not in QUICK + TWINS]


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in WHOLE)]
)
def test_every_answer_agrees_with_numpy(name):
    try:
        G, reference = model(name)
    except NoModel as error:
        pytest.skip(str(error))
    for check in CHECKS:
        run(check, G, reference)
