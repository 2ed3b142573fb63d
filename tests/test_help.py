"""Every public name explains itself to `help()`, with an example that runs."""

import doctest
import inspect
import re
import sys
from dataclasses import replace

import pytest

import minsparse
from minsparse.cases import Case
from minsparse.modelling import Opf
from minsparse.report.loadability import Loadability
from minsparse.report.program import Program

PUBLIC = {name: getattr(minsparse, name) for name in minsparse.__all__}
PUBLIC |= {own.__name__: own for own in (Case, Opf, Program, Loadability)}
PUBLIC |= {
    f"{own.__name__}.{name}": getattr(member, "fget", None)
    or getattr(member, "func", None)
    or getattr(own, name)
    for own in (minsparse.Result, Opf, Program, Loadability)
    for name, member in vars(own).items()
    if not name.startswith("_") and hasattr(member, "__get__")
}
PUBLIC |= {"Case.varied": Case.varied, "minsparse": minsparse}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole_and_its_example_runs(name):
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    assert not re.search(r"docs/|\w\.md\b", text)  # the wheel has no such file
    if inspect.isfunction(public):
        head, _, _ = text.partition("\nReturns\n-------\n")
        assert head != text
        listed = re.findall(r"^[*\w, ]+", head.partition("\nParameters\n")[2], re.MULTILINE)
        listed = re.findall(r"\w+", " ".join(own for own in listed if own[0] != " "))
        assert set(inspect.signature(public).parameters) - {"self"} == set(listed)
    names = dict(vars(sys.modules[getattr(public, "__module__", "minsparse")]))
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_package_names_every_function_that_it_has():
    names = [name for name in dir(minsparse) if name[0].islower()]
    assert [name for name in names if name not in minsparse.__doc__] == []
    assert minsparse.paper.Relaxation and minsparse.polynomial.minimize


def test_a_case_s_name_stays_text_in_a_cell():
    case = replace(minsparse.load_case("case9"), name="<b>$x$")
    for shown in (case, minsparse.relax(case, order=1), minsparse.loadability(case)):
        assert "&lt;b&gt;$x$" in shown._repr_html_() and "<b>$x$" in repr(shown)
