"""The reference is current, and has every public name with its arguments and an example."""

import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import xglm

maker = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_reference.py")))
PUBLIC = [*xglm.__all__, *(f"{own}.{name}" for own in ("nag", "sklearn") for name in getattr(xglm, own).__all__)]
METHODS = [f"Fit.{name}" for name in maker.members(xglm.Fit)[1]]


def examples(name):
    return inspect.getdoc(maker.look_up(name)).partition("Examples\n")[2]


def test_the_page_is_current():
    assert maker.PAGE.read_text(encoding="utf-8") == maker.page(), "Run python docs/make_reference.py."


@pytest.mark.parametrize("name", PUBLIC + METHODS)
def test_it_has_an_entry_and_an_example(name):
    assert f"### {maker.heading(name)}\n" in maker.PAGE.read_text(encoding="utf-8")
    assert name.rpartition(".")[2].lower() in examples(name).lower()


def test_each_attribute_of_a_fit_has_an_example():
    attributes = {name for name in dir(xglm.Fit) if not name.startswith("_") and f"Fit.{name}" not in METHODS}
    assert attributes == maker.members(xglm.Fit)[0].keys()
    assert attributes <= set(re.findall(r"\.(\w+)", examples("Fit")))


def test_each_argument_is_explained():
    functions = {name: own for name in xglm.__all__ + METHODS if inspect.isfunction(own := maker.look_up(name))}
    words = {name: re.findall(r"\w+", own.__doc__.partition("Examples\n")[0]) for name, own in functions.items()}
    arguments = ((name, key) for name, own in functions.items() for key in inspect.signature(own).parameters)
    assert not [(name, key) for name, key in arguments if key not in ("self", *words[name])]
