"""The refusals that docs/limits.md lists, each with a test that its cause is really there."""

import numpy as np

from .oracle import STABLE, UNCLEAR


def has_delay(oracle):
    return oracle.delayed


def is_improper(oracle):
    return oracle.excess > 0 or oracle.advanced


def is_not_stable(oracle):
    return oracle.stability != STABLE


def is_not_passive(oracle):
    """Not stable, or with a Hermitian part that is not clearly positive at every frequency."""
    values = np.concatenate([oracle.values, oracle.ends])
    if oracle.visible_stability != STABLE or is_improper(oracle) or is_not_stable(oracle):
        return True
    least = np.linalg.eigvalsh(values + values.conj().mT)[:, 0]
    return least.min() <= 1e-6 * np.abs(values).max()


def loses_gain(oracle):
    """Whether the part that can be reduced has a singular value near zero at some frequency."""
    if oracle.visible_stability != STABLE or is_improper(oracle):
        return True
    least = np.linalg.svd(oracle.values, compute_uv=False)[:, -1].argmin()
    around = oracle.response(np.linspace(*oracle.omega[max(least - 1, 0) :][:3][[0, -1]], 2001))
    sizes = np.linalg.svd(np.concatenate([oracle.values, around, oracle.ends]), compute_uv=False)
    return sizes.min() <= 1e-4 * sizes.max()


def has_pole_at_dc(oracle):
    return oracle._without_d(oracle.modes).numer(int(bool(oracle.dt)), 1) == 0


def has_pole_on_boundary(oracle):
    """One that shows, or that only a delay cancels, which leaves it in every realization."""
    predicts = not oracle.dt and any(G.denom(0, 1) == 0 for G in oracle.entries)
    return oracle.delayed and (oracle.visible_on_boundary in (True, UNCLEAR) or predicts)


def has_many_unstable_roots(oracle):
    return is_not_stable(oracle) and (oracle.neutral or oracle.unstable_delay_roots() > 20)


def has_no_lags(oracle):
    return is_not_stable(oracle) or is_improper(oracle) or not oracle.dc.any()


# The words of the message, which docs/limits.md quotes, and the cause.
REFUSALS = {
    "without delays inside it": has_delay,
    "with delays inside it": has_delay,
    "no delay except a dead time": has_delay,
    "inequalities (LMIs)": has_delay,
    "cannot be controlled or observed": has_delay,
    "needs a proper model, but": is_improper,
    "an improper model has no plain approximation": is_improper,
    "a delay and a gain that grows with frequency": lambda oracle: oracle.advanced,
    "needs a stable model": is_not_stable,
    "so its Gramians are infinite": is_not_stable,
    "so its peak error has no meaning": has_pole_on_boundary,
    "needs a discrete-time model": lambda oracle: not oracle.dt,
    "has a pole at z = 1": has_pole_at_dc,
    "so it has no moments there": has_pole_at_dc,
    "too many roots that are not stable": has_many_unstable_roots,
    "a pole on the boundary that no plain system can match": has_pole_on_boundary,
    "not passive": is_not_passive,
    "divides by the gain, which vanishes": loses_gain,
    "process_reduce needs a proper model that is stable": has_no_lags,
    "gain is zero": has_no_lags,
}


def is_listed(error, oracle):
    return any(words in str(error) and cause(oracle) for words, cause in REFUSALS.items())
