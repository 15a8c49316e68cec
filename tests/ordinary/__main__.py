"""Check whole groups of models, and list the failures: python -m ordinary [WORD ...]

A word is a group, a check, a model's name in quotes, or a range of seeds such as 3:20.
"""

import signal
import sys
import time
import traceback
from contextlib import contextmanager

from .checks import CHECKS, run
from .models import GROUPS, NoModel, model, names

# A check makes a few calls, so none of them took longer than this.
SECONDS = 15


@contextmanager
def time_limit():
    """End a check that hangs, where the system can."""

    def stop(*_):
        raise TimeoutError

    if hasattr(signal, "alarm"):
        signal.signal(signal.SIGALRM, stop)
    alarm = getattr(signal, "alarm", int)
    alarm(3 * SECONDS)
    try:
        yield
    finally:
        alarm(0)


def failures(name, checks):
    """A line for each check that fails on a model, or is slow."""
    try:
        G, reference = model(name)
    except NoModel:
        return
    for check in checks:
        start = time.process_time()
        try:
            with time_limit():
                run(check, G, reference)
            assert (seconds := time.process_time() - start) < SECONDS, f"took {seconds:.0f} s"
        except Exception as error:
            line = traceback.extract_tb(error.__traceback__)[-1].line[:60]
            reason = " ".join(f"{type(error).__name__} {error} [{line}]".split())[:300]
            yield f"{name}: {check.__name__}: {reason}"


if __name__ == "__main__":
    words = sys.argv[1:]
    seeds = next((range(*map(int, word.split(":"))) for word in words if ":" in word), range(3))
    chosen = [word for word in words if " " in word]
    groups = [group for group in GROUPS if group in words] or (() if chosen else GROUPS)
    chosen += [name for group in groups for name in names(group, seeds)]
    checks, count = [check for check in CHECKS if check.__name__ in words] or CHECKS, 0
    for line in (line for name in chosen for line in failures(name, checks)):
        count += 1
        print(line, flush=True)
    print(f"{len(chosen)} models, {count} failures")
    sys.exit(bool(count))
