import inspect
import json
import re

import pytest

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import DataSpec, read_data, read_spec


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_units": "s"}, "Did you mean 'time_unit'.*Valid: responses, times"),
        ({"time_unit": "hours"}, "one of 's', 'ms'"),
        ({"trim": 5}, "0.01 for 1%.*not 5"),
        ({"trim": float("nan")}, "not nan"),
        ({"missing": [9]}, "a table such as"),
        ({"missing": {"response": [9]}}, "Did you mean 'responses'"),
        ({"rapid_cap": 10}, "Add rapid"),
        ({"omitted": "zero"}, "'wrong', 'missing'"),
        ({"complete_cases": "perhaps"}, "true or false"),
        ({"responses": ["a", "a"]}, "more than once"),
        ({"weight": ["a"]}, "one name"),
        ({"preset": "naep"}, "one of 'pisa', 'timss'"),
        ({"header": 0}, "counted from 1, or false"),
        ({"skip_rows": [0, 1]}, "counted from 1"),
        ({"skip_rows": "top"}, "how many rows"),
        ({"join": 3}, "a list of files"),
        ({"domain": "math"}, "preset"),
        ({"encoding": "klingon"}, "name of an encoding"),
        ({"separator": "::"}, "one character"),
        ({"sheet": 0}, "counted from 1"),
        ({"category_scores": {"T": ["a"]}}, "a number"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        DataSpec.from_keys(keys)


def test_the_signature_and_the_docstring_follow_the_schema():
    parameters = inspect.signature(read_data).parameters.values()
    defaults = {entry.name: entry.default for entry in parameters if entry.kind is entry.KEYWORD_ONLY}
    described = ", ".join(re.findall(r"^([\w, ]+) : ", inspect.getdoc(read_data), re.M)).split(", ")
    assert described == ["source", *defaults]
    assert defaults.keys() == DataSpec.declared().keys()
    assert DataSpec.from_keys(defaults) == DataSpec()


def test_a_misspelt_keyword_gets_the_nearest_one(frame, read):
    with pytest.raises(InputError, match=r"Unknown data key 'wieght'\. Did you mean 'weight'"):
        read(frame, wieght="w")


def test_saved_values_are_those_that_differ_from_the_default():
    keys = {"header": False, "skip_rows": 0, "recode": {9: 0}, "reverse": "a, b", "trim": 0, "missing": {}}
    spec = DataSpec.from_keys(keys)
    assert spec.to_dict().keys() == {"header", "skip_rows", "recode", "reverse", "time_unit"}
    assert DataSpec.from_keys(json.loads(json.dumps(spec.to_dict()))) == spec


def test_flags_as_text_equal_typed_values():
    text = DataSpec.from_keys({"trim": "0.01", "drop_times": "a, b", "where": "B=1,2", "id": None})
    assert text == DataSpec.from_keys({"trim": 0.01, "drop_times": ["a", "b"], "where": {"B": [1, 2]}})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_read_spec(tmp_path, encoding):
    (tmp_path / "spec.toml").write_text('[data]\nresponses = "é*"\n', encoding=encoding)
    assert read_spec(tmp_path / "spec.toml") == {"data": {"responses": "é*"}, "model": {}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[data]\ntimes = RT*", "not valid TOML.*line 2"),
        ("[modle]", "'modle' is not a section"),
        ('times = "RT*"', "'times' is not a section"),
        ("[data]\nbasis = 13", "Unknown data key 'basis'"),
        (None, "No such file"),
    ],
)
def test_bad_specifications(tmp_path, content, message):
    if content:
        (tmp_path / "spec.toml").write_text(content)
    with pytest.raises(InputError, match=f"spec.toml.*{message}"):
        read_spec(tmp_path / "spec.toml")
