"""Writes reference.md from the docstrings. Run it after you change one; a test fails until you do."""

import ast
import inspect
import re
import textwrap
from functools import reduce
from itertools import pairwise
from pathlib import Path

import xglm
from xglm._api.associate import Associations
from xglm._api.dispersion import Dispersion
from xglm._api.estimate import Estimate
from xglm._api.path import Path as LassoPath
from xglm._api.predictions import Diagnostics
from xglm._inference.outcome import Test
from xglm._inference.wald import Prediction

PAGE = Path(__file__).with_name("reference.md")
WIDTH = 120
INTRODUCTION = """# Reference

<!-- make_reference.py writes this page from the docstrings. -->

This page lists every public name. All other modules, and the package `xglm_backends`, are private. In a shape, `...`
stands for the axes of the [batch](batching.md), n counts the rows, and p the coefficients with the intercept."""

#: The classes of results, which are not exported, with the calls that return them.
RESULTS = {
    "Path": (LassoPath, "`fit_path`"),
    "Estimate": (Estimate, "`Fit.estimate`"),
    "Test": (Test, "`Fit.test`, `Fit.wald_test` and `anova`"),
    "Prediction": (Prediction, "`Fit.prediction`"),
    "Diagnostics": (Diagnostics, "`Fit.diagnostics`"),
    "Dispersion": (Dispersion, "`estimate_dispersion`"),
    "Associations": (Associations, "`associate`"),
}
SECTIONS = {
    "Fitting": ["fit", "fit_formula", "scan", "fit_path", "fit_chunks", "Chunk"],
    "The result of a fit": ["Fit", "anova", "load"],
    "Genes and variants": ["design", "size_factors", "estimate_dispersion", "associate"],
    "Other results": list(RESULTS),
    "Families and links": ["Tweedie", "NegativeBinomial", "Power", "Family", "Link"],
    "Statuses and errors": ["Status", "InputError", "FitWarning"],
    "scikit-learn": [f"sklearn.{name}" for name in xglm.sklearn.__all__],
    "NAG's routines": [f"nag.{name}" for name in xglm.nag.__all__],
}
PREFACES = {"NAG's routines": "[Coming from NAG](nag.md) gives the meaning and the shape of each argument and result."}
#: The classes that users call. Only the first three leave out what they inherit.
BUILT_IN_PARTS = (xglm.Tweedie, xglm.NegativeBinomial, xglm.Power)
CONSTRUCTED = (*BUILT_IN_PARTS, xglm.Chunk, xglm.sklearn.GLMClassifier, xglm.sklearn.GLMRegressor)


def look_up(name):
    return RESULTS[name][0] if name in RESULTS else reduce(getattr, name.split("."), xglm)


def block(language, code):
    return f"```{language}\n{code}\n```"


def signature(name, function):
    """Return the call as a user writes it, without the annotations."""
    found = inspect.signature(function)
    plain = [own.replace(annotation=own.empty) for own in found.parameters.values() if own.name != "self"]
    text = name + str(found.replace(parameters=plain, return_annotation=found.empty))
    return block("text", textwrap.fill(text, WIDTH - 20, subsequent_indent="    "))


def paragraphs(docstring):
    """Turn a docstring in NumPy's style into Markdown."""
    first, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring, flags=re.M)
    yield first.strip()
    for title, text in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title == "Examples":
            yield block("text", text)
        elif title == "Returns":
            yield f"**Returns:** {text}"
        else:
            entries = [entry.split("\n", 1) for entry in re.split(r"\n(?=\S)", text)]
            lead = "Raises " * (title == "Raises")
            items = (f"- {lead}`{names}`: {' '.join(meaning.split())}" for names, meaning in entries)
            yield "\n".join(
                textwrap.fill(item, WIDTH, subsequent_indent="  ", break_on_hyphens=False) for item in items
            )


def members(cls):
    """Return the docstring of each public attribute that has one, and the public methods that xglm defines."""
    attributes, methods = {}, {}
    for owner in (owner for owner in reversed(cls.__mro__) if owner.__module__.startswith("xglm")):
        for statement, after in pairwise(ast.parse(inspect.getsource(owner)).body[0].body):
            if isinstance(statement, ast.Assign | ast.AnnAssign) and isinstance(after, ast.Expr):
                target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
                attributes[target.id] = after.value.value
        for name in (name for name in vars(owner) if not name.startswith("_")):
            own = getattr(cls, name)
            if isinstance(own, property):
                attributes[name] = own.__doc__
            elif inspect.isfunction(own) and not name.startswith("set_"):  # scikit-learn adds set_fit_request.
                methods[name] = own
    return {name: text for name, text in attributes.items() if not name.startswith("_")}, methods


def heading(name):
    """Links ignore letter case, so `Fit` needs another heading than `fit`."""
    return "The class Fit" if name == "Fit" else name


def entry(name):
    found = look_up(name)
    yield f"### {heading(name)}"
    if name in RESULTS:
        yield f"The result of {RESULTS[name][1]}."
    elif found in CONSTRUCTED or not inspect.isclass(found):
        yield signature(f"xglm.{name}", found)
    yield from paragraphs(inspect.getdoc(found))
    if inspect.isclass(found) and found not in BUILT_IN_PARTS:
        attributes, methods = members(found)
        if attributes:
            rows = (f"| `{key}` | {' '.join(text.split())} |" for key, text in sorted(attributes.items()))
            yield "\n".join(["| Attribute | Meaning |", "|---|---|", *rows])
        for key, method in sorted(methods.items()):
            yield f"#### {name}.{key}"
            yield signature(key, method)
            yield from paragraphs(inspect.getdoc(method))


def page():
    def links(names):
        return ", ".join(f"[`{name}`](#{heading(name).lower().replace('.', '').replace(' ', '-')})" for name in names)

    contents = (f"| {title} | {links(names)} |" for title, names in SECTIONS.items())
    methods = links(f"Fit.{name}" for name in sorted(members(xglm.Fit)[1])).replace("`Fit.", "`")
    parts = [
        INTRODUCTION,
        "\n".join(["| Section | Names |", "|---|---|", *contents, f"| Methods of a `Fit` | {methods} |"]),
    ]
    for title, names in SECTIONS.items():
        parts += filter(None, [f"## {title}", PREFACES.get(title)])
        parts += (part for name in names for part in entry(name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
