import numpy as np
import pytest
import scipy.io
from support import ladder, peak_error

import control_mor_ext as mor
from control_mor_ext.__main__ import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mor.save("plant.mat", mor.examples.du_ding())

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_demo_errors_lie_under_their_bounds(run):
    status, out, _ = run("demo")
    rows = [line.partition("->")[2].split()[1:3] for line in out.splitlines()[1:]]
    assert (status, len(rows)) == (0, 9)
    assert all(bound == "none" or float(error) <= float(bound) for error, bound in rows)


def test_optimal_methods_print_their_error_and_parameters(run):
    scipy.io.savemat(
        "lags.mat", {"A": np.eye(4, k=-1) - np.eye(4), "B": np.eye(4, 1), "C": np.eye(1, 4, 3)}
    )
    out = run("reduce lags.mat --order 1 --method half-rule -o small.mat --plot error.png")[1]
    assert {"dead_time: 2.5", "time_constants: 1.5"} <= set(out.splitlines())
    assert mor.load("small.mat").input_delay == pytest.approx(2.5)
    run("reduce lags.mat --order 1 --method crossover -o small.mat")
    assert mor.load("small.mat")(1j) == pytest.approx(1 / (1j + 1) ** 4, rel=1e-3)
    out = run("reduce plant.mat --order 2 --method hinf --band 0 1 -o small.mat")[1]
    error = float(dict(line.split(": ") for line in out.splitlines())["error"].split()[0])
    found = peak_error(mor.load("plant.mat"), mor.load("small.mat"), np.linspace(0, 1, 2000))
    assert found == pytest.approx(error, rel=0.01)


def test_info(run):
    out = run("info plant.mat")[1].splitlines()
    assert {"states: 4", "delays: [5.0]", "stable: yes", "time: discrete, dt = 1.0"} <= set(out)


def test_reduce_saves_the_model_and_the_plot(run, tmp_path):
    status, out, err = run("reduce plant.mat --tol 1 -o small.mat --plot error.png")
    facts = dict(line.split(": ") for line in out.splitlines())
    assert (status, err, facts["order"], facts["stable"]) == (0, "", "3", "yes")
    assert peak_error(mor.load("plant.mat"), mor.load("small.mat")) <= float(
        facts["bound"].split()[0]
    )
    assert (tmp_path / "error.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "method",
    [
        *("matchdc", "unstable", "coprime", "lowfreq", "lanczos", "arnoldi", "h2", "interp"),
        *("hinf", "rational", "process"),
    ],
)
def test_every_method_with_a_given_sample_time(run, method):
    scipy.io.savemat("lag.mat", {"A": [[0.9, 0], [0, 0.5]], "B": [1, 1], "C": [1, 1]})
    assert run(f"reduce lag.mat --order 1 --dt 0.1 --method {method} -o small.mat")[0] == 0
    assert (mor.load("small.mat").nstates, mor.load("small.mat").dt) == (1, 0.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info absent.mat", "no file"),
        ("reduce plant.mat", "--order"),
        ("reduce plant.mat --order 1 --tol 1", "not allowed"),
        ("reduce plant.mat --order 9", "above the model's 4 states"),
        ("reduce plant.mat --order 1 --method h2", "balred"),
        ("reduce plant.mat --order 1 --band 1 2", "--band goes with"),
        ("reduce plant.mat --order 1 -o ./plant.mat", "never overwritten"),
        ("reduce plant.mat --order 1 --plot plant.mat", "never overwritten"),
        ("reduce plant.mat --order 1 -o nowhere/small.mat", "no folder"),
        ("reduce plant.mat --order 1 -o .", "is a folder"),
        ("reduce plant.mat --order 1 --plot error.xyz", "picture type"),
        ("info plant.mat --name other", "no model named"),
        ("", "required"),
    ],
)
def test_errors_are_one_line(run, line, message):
    status, out, err = run(line)
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert message in err
    assert mor.load("plant.mat").nstates == 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--order 2 --method hankel", "Hankel-norm"),
        ("--order 2 --method passive", "positive-real"),
        ("--tol 0.5 --method relative --beta 0.1", "inv(G)"),
        ("--order 2 --method weighted --horizon 3", "time-limited"),
        ("--order 2 --method weighted --band 0 1", "frequency-limited"),
        ("--method modal --band 0 0.5", "order: 2"),
    ],
)
def test_the_classical_methods(run, flags, words):
    mor.save("ladder.mat", ladder(4))
    status, out, _ = run(f"reduce ladder.mat {flags} --plot error.png")
    assert (status, words in out) == (0, True)


def test_info_lists_the_models_of_a_file_that_has_several(run):
    lags = {"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.ones((1, 3))}
    scipy.io.savemat("two.mat", {"pump": lags, "num": 1, "den": [1, 2]})
    status, out, _ = run("info two.mat")
    assert status == 0
    assert [line.split() for line in out.splitlines()[:3]] == [
        ["name", "kind", "order", "inputs", "outputs"],
        ["num", "polynomials", "1", "1", "1"],
        ["pump", "matrices", "3", "2", "1"],
    ]
    assert "states: 3" in run("info two.mat --name pump")[1]
