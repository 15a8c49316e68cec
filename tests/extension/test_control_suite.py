"""python-control's own tests are the measure of "drop-in", and its private names are watched."""

import os
import re
import subprocess
import sys
from pathlib import Path

import control as ct
import pytest

import control_mor_ext as mor

THEIRS = Path(ct.__file__).parent / "tests"
FILES = """
    bdalg discrete freqplot freqresp interconnect lti margin matlab matlab2 minreal modelsimp
    nyquist statefbk statesp sysnorm timeresp trdata type_conversion xferfcn
"""
# Why our function of the same name fails a test of theirs. docs/python-control.md tells users.
DIFFERENCES = {
    "an error or a warning has our own words": """
        test_nyquist_exceptions test_norm_1st_order_unstable_system test_timeresp_aliases
        test_norm_2nd_order_system_imag_poles test_forced_response_initial test_squeeze
        test_forced_response_invalid_c test_forced_response_invalid_d test_impulse_response_warnD
    """,
    "a list of indices is a ValueError, not a NotImplementedError": """
        test_step_response_mimo test_impulse_response_mimo
    """,
    "the contour goes round every pole, and the count is right for any frequencies": """
        test_nyquist_basic test_nyquist_encirclements test_nyquist_fbs_examples test_no_indent_pole
        test_nyquist_indent_do test_nyquist_indent_dont test_nyquist_indent_im
    """,
    "margins use no polynomials, so there is no warning about their accuracy": """
        test_stability_margins_discrete
    """,
    "margins are drawn with lines of our own, and for several systems": """
        test_bode_margin test_display_margins
    """,
    "the default frequencies follow the response, so their number is not fixed": "test_options",
    "two outputs of one name are an error, not a sum": """
        test_connection_table test_interconnect_implicit
    """,
    "minreal gives a state-space model": "testMinreal",
    "gram takes a transfer function too": "testGramsys",
}


def failures(mode, folder):
    """The names of their tests that fail, without the parameters."""
    paths = [str(THEIRS / f"{name}_test.py") for name in FILES.split()]
    options = f"-q -rfE --tb=no -p control_plugin -p no:cacheprovider -c {os.devnull}".split()
    settings = {
        "CONTROL_MOR_MODE": mode,
        "PYTHONPATH": str(Path(__file__).parent),
        "COLUMNS": "400",
    }
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "--rootdir", str(THEIRS), *paths],
        cwd=folder,
        env={key: value for key, value in os.environ.items() if "PYTEST" not in key} | settings,
        capture_output=True,
        text=True,
        check=False,
    )
    assert int(re.findall(r"(\d+) passed", done.stdout)[-1]) > 2000, done.stdout[-2000:]
    return set(re.findall(r"^(?:FAILED|ERROR) \S*?::(?:\w+::)?(\w+)", done.stdout, re.MULTILINE))


@pytest.mark.slow
def test_all_their_tests_pass_with_the_hook_on(tmp_path):
    assert failures("extended", tmp_path) == set()


@pytest.mark.slow
def test_with_our_functions_in_their_place_each_failure_is_deliberate(tmp_path):
    assert failures("replaced", tmp_path) == set(" ".join(DIFFERENCES.values()).split())


# What we call or override, and the public call that must still lead through it.
PRIVATE = {
    "_repr_info_": lambda G: ct.iosys_repr(G, "info"),
    "_repr_eval_": lambda G: ct.iosys_repr(G, "eval"),
    "_repr_html_": lambda G: ct.iosys_repr(G, "latex"),
    "_rhs": lambda G: ct.linearize(G, [0], [0]),
    "_out": lambda G: ct.linearize(G, [0], [0]),
}


@pytest.mark.parametrize("name", PRIVATE)
def test_python_control_still_has_the_private_name(name, monkeypatch):
    advice = f"python-control no longer uses StateSpace.{name}; adapt models/structured.py"
    assert hasattr(ct.StateSpace, name), advice
    original, calls = getattr(ct.StateSpace, name), []
    monkeypatch.setattr(ct.StateSpace, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    PRIVATE[name](ct.ss(-1, 1, 1, 0))
    assert calls, advice


def test_we_rely_on_no_other_private_name():
    source = "".join(path.read_text("utf-8") for path in Path(mor.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"(?:\.|def )(_[a-z]\w*)", source))
    theirs = {
        name
        for item in (ct, ct.ss(-1, 1, 1, 0), ct.tf(1, 1), ct.frd([1], [1]))
        for name in dir(item)
    }
    assert used & theirs <= PRIVATE.keys()
