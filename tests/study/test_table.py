import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minsparse import InputError
from minsparse.study.export import export
from minsparse.study.table import Column, Table

GAPS = Table(
    "gaps",
    "Gaps in %.",
    [
        Column("case", ["case5_pjm__api", "mine"]),
        Column("gap", [-0.0123456, float("nan")], ".2f", "paper"),
        Column("time", [12700, 3], ",d", "paper"),
    ],
)
AWKWARD = st.text("ab _\\{}$&%#^~|<>[]*`=+-@\"',\n\r\t\x00é", max_size=12)


def holding(text):
    return Table("t", text, [Column(text, [text], group=text), Column("n", [1], "d")])


def test_csv_keeps_digits_and_signs():
    assert GAPS.csv() == "case,paper: gap,paper: time\ncase5_pjm__api,-0.0123456,12700\nmine,,3\n"


def test_markdown_rounds_and_aligns():
    assert GAPS.markdown().splitlines()[2:] == [
        "| case | paper: gap | paper: time |",
        "| :-- | --: | --: |",
        "| case5_pjm__api | -0.01 | 12,700 |",
        "| mine | – | 3 |",
    ]


def test_latex_groups_its_columns():
    lines = GAPS.latex().splitlines()
    assert r"\caption{Gaps in \%.} \\" in lines
    assert r"\cmidrule(lr){2-3}" in lines
    assert r"case5\_pjm\_\_api & -0.01 & 12,700 \\" in lines


def test_latex_adds_no_number_to_one_of_the_papers():
    assert r"\caption*{Table II. Gaps.}" in holding("Table II. Gaps.").latex()


def test_latex_keeps_both_dashes_of_a_flag():
    assert "campaign -{}-study caps" in holding("campaign --study caps").latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(tmp_path):
    tables = GAPS.latex() + holding("Table [*] _\\{}$&%#^~|<> ≤ é").latex()
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text(head + "\n" + tables + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "all.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@given(AWKWARD)
def test_text_is_no_formula_in_csv(text):
    head, row = csv.reader(io.StringIO(holding(text).csv()))
    assert len(head) == len(row) == 2
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in head + row)


@given(AWKWARD)
def test_text_is_no_markup_in_html(text):
    page = ElementTree.fromstring(holding(text)._repr_html_())
    assert {node.tag for node in page.iter()} == set("div p table thead tbody tr th td".split())
    assert (page.find(".//td").text or "").split() == text.replace("\x00", " ").split()


@given(AWKWARD)
def test_text_is_no_markup_in_markdown(text):
    lines = holding(text).markdown().splitlines()
    unescaped = re.sub(r"\\.|(?<=[abé])_+(?=[abé])", "", lines[-1])
    assert len(lines) == 5 and unescaped.count("|") == 3
    assert not set(unescaped) & set("\\`*_[]<>&$~")


@given(AWKWARD)
def test_text_is_no_command_in_latex(text):
    row = holding(text).latex().splitlines()[-4].removesuffix(r" & 1 \\")
    escapes = (
        r"\\text(backslash|asciitilde|asciicircum|less|greater|bar)\{\}|\\[&%$#_{}]|\{[\[*]?\}"
    )
    assert not set(re.sub(escapes, "", row)) & set("\\{}$&%#^~_[*")


def test_export_writes_each_format_inside_its_folder(tmp_path):
    table = Table("../a b", "", GAPS.columns)
    assert export(table, tmp_path / "new") is table
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert written == {f"new/___a_b.{suffix}" for suffix in ("csv", "md", "tex")}


def test_export_without_a_folder_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(GAPS, "")
    assert not list(tmp_path.iterdir())


def test_export_names_a_folder_that_it_cannot_use(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="taken: cannot write gaps"):
        export(GAPS, tmp_path / "taken")
