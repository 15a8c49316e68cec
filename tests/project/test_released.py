"""What the releases promised. Their files in `format_1` and `format_2` are never written again."""

import inspect
import json
import pickle
from operator import attrgetter
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from released import behaviour, parameters, readable

import control_mor_ext as mor
from control_mor_ext.__main__ import main

FROZEN, SECOND = (Path(__file__).parents[1] / f"format_{version}" for version in (1, 2))
PICKLES, API = (json.loads((FROZEN / f"{name}.json").read_text()) for name in ("pickles", "api"))

RECORDS = json.loads((SECOND / "records.json").read_text())


def unpickled(name):
    return pickle.loads((FROZEN / f"{name}.pickle").read_bytes())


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


@pytest.mark.parametrize("name", [name for name in API if "parameters" in API[name]])
def test_released_signatures_only_grow(name):
    old, new = API[name]["parameters"], parameters(attrgetter(name)(mor))
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(p in new for p in old)
    added = [p for p in new if p not in old]
    assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("name", [name for name in API if "bases" in API[name]])
def test_released_classes_keep_their_bases_and_attributes(name):
    cls = getattr(mor, name)
    assert set(API[name]["bases"]) <= {base.__name__ for base in inspect.getmro(cls)}
    instances = [item for item in map(unpickled, PICKLES) if type(item) is cls]
    found = {attribute for item in instances for attribute in readable(item)}
    assert set(API[name].get("attributes", [])) <= found


def test_released_names_stay_public():
    names = {*mor.__all__, *(f"examples.{name}" for name in mor.examples.__all__)}
    assert {name for name in API if "." not in name or name.startswith("examples.")} <= names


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
