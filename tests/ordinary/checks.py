"""The package's answers on one model, against its reference."""

import re
import warnings
from contextlib import contextmanager, suppress

import control as ct
import numpy as np
from numpy.testing import assert_allclose
from support import evaluated

import control_mor_ext as mor

from .reference import DelayLoop, Plain, gains

# A warning may say that the order was changed, or that a method without such a promise lost
# stability or accuracy. Any other blames the model.
_HARMLESS = re.compile(
    "that must be kept|above the minimal order|would split|gives no stable model"
    "|but its reduction to order|Lanczos breaks down|no closer to the model than zero"
)


@contextmanager
def without_blame(deserved):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    blame = [str(one.message) for one in caught if not _HARMLESS.search(str(one.message))]
    assert not blame or (deserved and all("widened" in one for one in blame)), blame


def _misses(small, reference):
    """The error at each frequency of the reference, less what rounding explains."""
    slack = 30 * reference.noise + 1e-8 * np.maximum(
        gains(reference.values), 1e-3 * reference.typical_gain
    )
    return np.maximum(gains(evaluated(small, reference.omega) - reference.values) - slack, 0)


def response(G, reference):
    assert (
        _misses(
            mor.with_delay(G) if type(G) in (ct.StateSpace, ct.TransferFunction) else G, reference
        ).max()
        == 0
    )


def stability(G, reference):
    if reference.stable is not None and (reference.stable or reference.given is None):
        assert mor.is_stable(G) == reference.stable


def norms(G, reference):
    if reference.is_clear:
        found, peak = mor.norm(G, "inf"), reference.peak
        slack = 1e-6 * peak + 30 * reference.noise.max()
        assert peak - slack <= found <= 1.01 * peak + slack
    if reference.stable and reference.has_gramians:
        assert_allclose(mor.norm(G, 2, print_warning=False), reference.h2(), rtol=1e-4, atol=1e-12)


def step(G, reference):
    expected = reference.step()
    found = mor.step_response(G, reference.times, squeeze=False).outputs
    slack = 1e-5 * np.abs(expected).max() + 1e-13 + 30 * reference.noise_in_time
    assert_allclose(found, expected, rtol=0, atol=slack)


def default_step(G, reference):
    if reference.stable:
        found = mor.step_response(G, squeeze=False).outputs
        final = reference.response(np.zeros(1))[0].real
        assert np.isfinite(found).all()
        # The last sample is no farther from the final value than the response has been.
        distances = np.abs(found - final[:, :, None]).max(axis=(0, 1))
        assert distances[-1] < distances.max() or distances.max() < 1e-12


def hsvd(G, reference):
    found = mor.hsvd(G)
    assert (found[1:] <= found[:-1]).all()
    if reference.stable and reference.has_gramians:
        expected = reference.hsv()
        expected = expected[expected > 1e-3 * expected[0]][: len(found)]
        assert_allclose(found[: len(expected)], expected, rtol=0, atol=1e-4 * expected[0] + 1e-12)


def minreal(G, reference):
    small = mor.minreal(G)
    assert _misses(small, reference).max() <= 1e-7 * gains(reference.values).max()
    if reference.given is not None and small.nstates > reference.given.nstates:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = ct.minreal(ct.ss(G), verbose=False)
        assert small.nstates <= theirs.nstates or _misses(theirs, reference).any()


def _order(G, reference):
    """A third of the modes that are stable, up to six, beside the others."""
    n = len(reference.loop.A if isinstance(reference, DelayLoop) else reference.A)
    kept = int((reference.growth > -1e-7).sum())
    order = min(kept + min(-(-(n - kept) // 3), 6), n)
    return min(order, mor.with_delay(G).nstates)


def _reduced(method, G, reference, *options):
    """The result and its report, whose claims have been compared with the reference."""
    small, info = method(G, _order(G, reference), *options, return_info=True)
    worst = _misses(small, reference).max()
    if info.bound_on == "peak":
        assert worst <= info.bound, (worst, info.bound)
    assert worst <= 1.02 * info.error, (worst, info.error)
    if info.bound_on == "peak" and reference.is_clear:
        assert info.error <= info.bound * (1 + 1e-6) + 30 * reference.noise.max()
    if info.estimate is not None:
        assert worst <= 1.05 * info.estimate, (worst, info.estimate)
    return small, info


def balred(G, reference):
    small, info = _reduced(mor.balred, G, reference)
    assert info.stable or not reference.stable
    if isinstance(reference, DelayLoop):
        assert info.error < np.inf or not reference.stable
        return
    assert info.bound_on == "peak"
    assert small.nstates <= _order(G, reference)
    # As small an error as from the model before its conversion, or as python-control's.
    if reference.given is not None:
        expected = mor.balred(reference.given, small.nstates, return_info=True)[1].bound
        assert info.bound <= 1.001 * expected + 1e-6 * reference.typical_gain
    elif type(G) is ct.StateSpace and reference.stable and not G.dt and small.nstates:
        with suppress(ArithmeticError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = _misses(ct.balred(G, small.nstates), reference).max()
            assert _misses(small, reference).max() <= 1.05 * theirs + 1e-7 * reference.peak


def matchdc(G, reference):
    small = _reduced(mor.balred, G, reference, "matchdc")[0]
    if reference.stable:
        expected = reference.response(np.zeros(1))
        slack = 1e-7 * reference.peak + 30 * reference.noise.max()
        assert_allclose(evaluated(small, np.zeros(1)), expected, rtol=0, atol=slack)


def _of_plain(method, needs_stable=False):
    def check(G, reference):
        if not isinstance(reference, DelayLoop) and (reference.stable or not needs_stable):
            _reduced(method, G, reference)

    check.__name__ = method.__name__
    return check


def interp_reduce(G, reference):
    if reference.is_clear or not isinstance(reference, DelayLoop):
        _reduced(mor.interp_reduce, G, reference)


def hinf_reduce(G, reference):
    if len(reference.A) <= 70 and (reference.stable or not isinstance(reference, DelayLoop)):
        _reduced(mor.hinf_reduce, G, reference)


CHECKS = [response, stability, norms, step, default_step, hsvd, minreal, balred, matchdc]
CHECKS += map(_of_plain, (mor.hankel_reduce, mor.unstable_balred, mor.modal_reduce))
CHECKS += [_of_plain(mor.h2_reduce, True), _of_plain(mor.krylov_reduce, True)]
CHECKS += [interp_reduce, hinf_reduce]


def run(check, G, reference: Plain):
    with np.errstate(all="ignore"), warnings.catch_warnings():  # the reference's own troubles
        warnings.simplefilter("ignore")
        reference.values, reference.noise  # noqa: B018
    # The last bits of a pole this near the unit circle move its peak in the seventh digit or so.
    is_sharp = reference.dt and -1e-7 < reference.growth.max() < -1e-12
    with without_blame(deserved=reference.is_blurred or is_sharp):
        check(G, reference)
