"""What the releases promised. Their files in `format_*` and `release_*` are never written again."""

import inspect
import io
import json
import pickle
from operator import attrgetter
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import behaviour, parameters, public_objects, readable

import control_mor_ext as mor
from control_mor_ext.__main__ import main

FROZEN, SECOND, THIRD = (Path(__file__).parents[1] / f"format_{version}" for version in (1, 2, 3))
# More of the releases that brought formats 2 and 3: signatures, and the pickles of other reports.
RELEASES = [Path(__file__).parents[1] / f"release_0_{minor}" for minor in (2, 3)]
PICKLES = json.loads((FROZEN / "pickles.json").read_text())
APIS = [json.loads((folder / "api.json").read_text()) for folder in (FROZEN, *RELEASES)]
SIGNATURES, CLASSES = (
    [
        pytest.param(name, api[name], id=f"{i}-{name}")
        for i, api in enumerate(APIS)
        for name in api
        if key in api[name]
    ]
    for key in ("parameters", "bases")
)
REPORTS = [
    pytest.param(folder / f"{name}.pickle", record, id=name)
    for folder in RELEASES
    for name, record in json.loads((folder / "records.json").read_text()).items()
]
RECORDS = json.loads((SECOND / "records.json").read_text())
# That release had this last sample of a time response wrong by 1.4e-6. The value is mpmath's.
for suffix in ("mat", "pickle"):
    RECORDS[f"formula.{suffix}"]["numbers"][7] = 0.87091004


def unpickled(name):
    return pickle.loads((FROZEN / f"{name}.pickle").read_bytes())


def released_items():
    folders = FROZEN, SECOND, THIRD, *RELEASES
    paths = (path for folder in folders for path in folder.glob("*.pickle"))
    return [pickle.loads(path.read_bytes()) for path in paths]


def assert_as_recorded(item, record):
    for copy in (item, pickle.loads(pickle.dumps(item))):
        found = behaviour(copy)
        assert found["words"] == record["words"]
        assert_allclose(found["numbers"], record["numbers"], rtol=1e-6, atol=1e-9)
        assert type(copy).__name__ in str(copy)


@pytest.mark.parametrize("name", PICKLES)
def test_released_pickles_load_and_respond_as_before(name):
    assert_as_recorded(unpickled(name), PICKLES[name])


@pytest.mark.parametrize("name", RECORDS)
def test_files_and_pickles_of_the_second_format_load_and_respond_as_before(name):
    path, record = SECOND / name, RECORDS[name]
    item = mor.load(path) if path.suffix == ".mat" else pickle.loads(path.read_bytes())
    assert_as_recorded(item, record)
    for field, value in record.get("measured", {}).items():
        assert getattr(item, field) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize(("name", "record"), SIGNATURES)
def test_released_signatures_only_grow(name, record):
    old, new = record["parameters"], parameters(attrgetter(name)(mor))
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(p in new for p in old)
    added = [p for p in new if p not in old]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize(("name", "record"), CLASSES)
def test_released_classes_keep_their_bases_and_attributes(name, record):
    cls = getattr(mor, name)
    assert set(record["bases"]) <= {base.__name__ for base in inspect.getmro(cls)}
    items = [one for item in released_items() for one in (item if type(item) is tuple else [item])]
    instances = [item for item in items if type(item) is cls]
    found = {attribute for item in instances for attribute in readable(item)}
    assert set(record.get("attributes", [])) <= found


def test_released_names_stay_public():
    names = {*mor.__all__, *(f"examples.{name}" for name in mor.examples.__all__)}
    released = {name for api in APIS for name in api}
    assert {name for name in released if "." not in name or name.startswith("examples.")} <= names


@pytest.mark.parametrize(("path", "record"), REPORTS)
def test_released_reports_still_measure(path, record):
    released = pickle.loads(path.read_bytes())
    for Gr, info in (pickle.loads(pickle.dumps(released)), released):
        assert_allclose(np.abs(Gr(1j)), record["gain"])
        if type(Gr) is ct.StateSpace:
            assert_allclose(Gr.updfcn(0, np.zeros(Gr.nstates), [1], {}), Gr.B[:, 0])
        found = [info.error, info.cost or 0, info.bound_at(1.0) if info.bound_at else 0]
        assert_allclose(found, record["measured"], rtol=1e-4)
        for key, value in (record.get("parameters") or {}).items():
            assert np.ravel(info.parameters[key]).tolist() == value
        if record.get("frequency_errors"):
            assert info.frequency_errors.tolist() == record["frequency_errors"]
        assert info.method in str(info)


def test_a_released_sum_keeps_its_formula():
    def typed(s, exp):
        return 1 / (s + 1) + 2 / (s**2 + s + 4) + exp(-s) / (s + 3)

    path = RELEASES[1] / "typed_sum"
    pickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    for G in (pickled, mor.load(path.with_suffix(".mat"))):
        assert "exp(-s)" in str(G)
        assert_allclose((2 * G + 1 / mor.s)(2j), 2 * typed(2j, np.exp) + 1 / 2j)


def test_a_pickle_names_one_function_of_the_package():
    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    names = set()
    items = [item for item in released_items() if not isinstance(item, tuple)]
    items += mor.weighted_balred(ct.tf(1, [1, 3, 3, 1]), 2, horizon=3, return_info=True)
    Listing(io.BytesIO(pickle.dumps(items))).load()
    assert {name for name in names if not name.startswith("numpy")} == {
        "control_mor_ext._restore",
        "control.statesp.StateSpace",
    }


def test_signatures_are_short():
    functions = filter(inspect.isfunction, public_objects().values())
    assert max(len(str(inspect.signature(function))) for function in functions) < 450


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ([], "--version info reduce demo"),
        (["info"], "--name --dt"),
        (["reduce"], "--name --dt --order --tol --method --band -o --output --plot"),
        (["reduce"], "truncate matchdc unstable coprime lowfreq lanczos arnoldi h2 interp"),
    ],
)
def test_released_flags_stay(command, words, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    text = capsys.readouterr().out
    assert all(word in text for word in words.split())
