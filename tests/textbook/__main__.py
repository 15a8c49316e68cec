"""Check many textbook models, and list the failures: python -m textbook FIRST LAST [check ...]"""

import sys

from .checks import CHECKS, run
from .models import textbook
from .oracle import Oracle

first, last, *names = sys.argv[1:]
failures = 0
for seed in range(int(first), int(last)):
    model = textbook(seed)
    oracle = Oracle(model)
    for check in (check for check in CHECKS if check.__name__ in names or not names):
        try:
            run(check, model, oracle, seed)
        except Exception as error:
            failures += 1
            reason = " ".join(f"{type(error).__name__} {error}".split())[:300]
            print(seed, check.__name__, f"dt={model.dt}", model.text, reason, flush=True)
print(f"{int(last) - int(first)} models, {failures} failures")
sys.exit(bool(failures))
