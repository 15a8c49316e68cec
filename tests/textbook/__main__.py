"""Check many textbook models, and list the failures: python -m textbook FIRST LAST [check ...]"""

import sys
import time

from .checks import CHECKS, run
from .models import textbook
from .oracle import Oracle

# A check makes several calls, so none of them took longer than this.
SECONDS = 20


def failures(seed, names, form=None):
    """A line for each check that fails on the model of a seed, or is slow."""
    model = textbook(seed, form)
    oracle = Oracle(model)
    for check in (check for check in CHECKS if check.__name__ in names or not names):
        start = time.process_time()
        try:
            run(check, model, oracle, seed)
            assert (seconds := time.process_time() - start) < SECONDS, f"took {seconds:.0f} s"
        except Exception as error:
            reason = " ".join(f"{type(error).__name__} {error}".split())[:300]
            yield f"{seed} {check.__name__} dt={model.dt} {model.text} {reason}"


if __name__ == "__main__":
    first, last, *names = sys.argv[1:]
    count = 0
    for seed in range(int(first), int(last)):
        for line in failures(seed, names):
            count += 1
            print(line, flush=True)
    print(f"{int(last) - int(first)} models, {count} failures")
    sys.exit(bool(count))
