"""Check a range of seeds: in `tests`, python -m networks FIRST LAST [check ...]"""

import sys
import time
import traceback
import warnings

from .checks import check
from .models import draw

warnings.simplefilter("error", RuntimeWarning)
failures = 0
for seed in range(*map(int, sys.argv[1:3])):
    start = time.perf_counter()
    try:
        check(seed, sys.argv[3:])
    except Exception as error:
        steps = traceback.extract_tb(error.__traceback__)
        where = " < ".join(f"{step.name}:{step.lineno}" for step in steps[:1:-1][:5])
        print(f"{seed} ({draw(seed).name}): {error!r:.200} in {where}", flush=True)
        failures += 1
    if (seconds := time.perf_counter() - start) > 20:
        print(f"{seed} ({draw(seed).name}) took {seconds:.0f} s", flush=True)
sys.exit(f"{failures} failed" if failures else 0)
