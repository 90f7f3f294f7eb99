"""Every public class and function explains its arguments and has an example, which pytest runs."""

import doctest
import inspect
import re

import pytest

from docs.tools.public import MODULES, public_objects

PUBLIC = {
    f"{module}.{name}": value
    for module in MODULES
    for name, value in public_objects(module).items()
}
# Users are handed these, and do not call their constructors.
RESULTS = ("Error", "Warning", ".Posterior", ".TableFit", ".SeriesFit")


@pytest.mark.parametrize("name", PUBLIC)
def test_has_an_example(name):
    examples = doctest.DocTestParser().get_examples(PUBLIC[name].__doc__ or "")
    assert any(not example.options.get(doctest.SKIP) for example in examples)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith(RESULTS)])
def test_names_its_arguments(name):
    words = set(re.findall(r"\w+", (PUBLIC[name].__doc__ or "").split(">>>")[0]))
    arguments = inspect.signature(PUBLIC[name]).parameters
    assert {argument for argument in arguments if not argument.startswith("_")} <= words
