"""Every public call documents its arguments and its result, and its examples run."""

import doctest
import inspect
import re

import pytest

import bayes_spfa as bs

CALLS = {name: getattr(bs, name) for name in bs.__all__ if inspect.isfunction(getattr(bs, name))}
CALLS |= {f"plots.{name}": getattr(bs.plots, name) for name in bs.plots.__all__}
for kind in (bs.Data, bs.Model, bs.Fit):
    CALLS |= {
        f"{kind.__name__}.{name}": member
        for name, member in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_")
    }
EXAMPLES = {
    name: call for name, call in {**CALLS, "Model": bs.Model}.items() if ">>>" in (call.__doc__ or "")
}


@pytest.mark.parametrize("name", CALLS)
def test_parameters_and_returns(name):
    text = inspect.getdoc(CALLS[name])
    arguments = [each for each in inspect.signature(CALLS[name]).parameters if each != "self"]
    entries = re.findall(r"^(?:\*\*(?=\w+$)|(?=[\w, ]+ : ))(\w+(?:, \w+)*)", text, re.M)
    assert [argument for entry in entries for argument in entry.split(", ")] == arguments
    assert "Returns\n-------" in text


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name):
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(EXAMPLES[name]), {"simulate": bs.simulate}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed
