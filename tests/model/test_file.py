import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vid2dae.errors import InputError
from vid2dae.model import Model, file
from vid2dae.model.parts import Constraint, Line, Link
from vid2dae.report import describe

SAMPLE = Path(__file__).with_name("format1.json")
MINIMAL = {
    "format": "vid2dae-model",
    "version": 1,
    "status": "ok",
    "variables": ["u"],
    "constraints": [],
    "invariants": [],
    "coordinates": [{"name": "q", "expr": "u - 3"}],
    "dynamics": [
        {"variable": "q", "order": 2, "rhs": "-4*q", "terms": [{"term": "q", "value": -4, "stderr": 0.03}]}
    ],
    "warnings": [],
}


def written(folder, content):
    path = folder / "model.json"
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return path


def test_saved_and_loaded_is_the_same_model(tmp_path, pendulum, enzyme, ring):
    chain = replace(
        pendulum, constraints=(Constraint("x", link=Link(("x2", "y2"), ("x1", "y1"), 0.1 + 0.2)),)
    )
    foreign = replace(enzyme, labels={"A": "濃度 <µM>"}, provenance={"inputs": ["caf\udce9.csv"]})
    for model in (pendulum, chain, foreign, ring(5), Model(status="none", variables=())):
        model.save(tmp_path / "model.json")
        assert Model.load(tmp_path / "model.json") == model


def test_the_file_is_strict_json_even_with_infinities_and_numpy_numbers(tmp_path, pendulum):
    model = replace(pendulum, lines=(Line((np.int64(1), np.int64(2)), np.float32(0.5), np.nan),))
    model.save(tmp_path / "model.json")
    content = json.loads((tmp_path / "model.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert content["refinements"][0]["condition"] == "Infinity"
    assert content["lines"][0]["nodes"] == [1, 2]
    assert set(MINIMAL) <= set(content)
    assert "evidence" not in content


def test_a_file_of_format_1_keeps_its_meaning(pendulum):
    assert Model.load(SAMPLE) == pendulum


def test_a_file_with_only_the_required_keys_prints_and_simulates(tmp_path):
    model = Model.load(written(tmp_path, {**MINIMAL, "added later": 1}))
    assert "q'' = -4.00(3) q" in describe(model)
    table = model.simulate(duration=1, initial={"q": 1, "q_dot": 0})
    np.testing.assert_allclose(table.q, np.cos(2 * table.t), atol=1e-7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({**MINIMAL, "version": 3}, "format version 3.*upgrade vid2dae"),
        ({**MINIMAL, "version": "1"}, "version should be a whole number"),
        ({**MINIMAL, "status": "fine"}, "status should be one of ok, partial, none"),
        ({**MINIMAL, "variables": ["a b"]}, "not a plain name"),
        ({**MINIMAL, "dynamics": [{"variable": "q", "order": 2}]}, r"dynamics\[0\].rhs is missing"),
        ({**MINIMAL, "dynamics": [{"variable": "q", "order": 9, "rhs": "q"}]}, "order should be 1 or 2"),
        ({**MINIMAL, "dynamics": MINIMAL["dynamics"] * 2}, "two differential equations"),
        ({**MINIMAL, "constraints": [{"expr": "print('hello')"}]}, "cannot read the expression"),
        ({"name": "something else"}, "not a model file"),
        (json.dumps(MINIMAL).encode()[:-9], "damaged"),
        (b"[" * 100_000, "damaged"),
        (b"\xff\xd8\xff\xe0", "not a model file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"model.json: .*{cause}"):
        Model.load(written(tmp_path, content))


def test_missing_oversized_and_unwritable_files_are_refused(tmp_path, pendulum, monkeypatch):
    with pytest.raises(InputError, match=r"absent\.json: cannot be read"):
        Model.load(tmp_path / "absent.json")
    with pytest.raises(InputError, match="cannot be written"):
        pendulum.save(tmp_path / "no folder" / "model.json")
    monkeypatch.setattr(file, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="larger than"):
        Model.load(SAMPLE)


def places(content):
    for key in content if isinstance(content, dict) else range(len(content)):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(place=st.integers(0, 999), junk=JUNK)
def test_any_damage_gives_a_usable_model_or_our_own_error(tmp_path_factory, place, junk):
    content = json.loads(SAMPLE.read_text(encoding="utf-8"))
    choices = list(places(content))
    holder, key = choices[place % len(choices)]
    holder[key] = junk
    try:
        model = Model.load(written(tmp_path_factory.getbasetemp(), content))
    except InputError as error:
        assert "model.json" in str(error)
    else:
        assert describe(model)
        assert "aligned" in model.to_latex()
