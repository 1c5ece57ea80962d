"""LaTeX sets a user's letters and signs as they were typed."""

import json
import shutil
import subprocess
import unicodedata

import pytest

from tests.cli.running import run
from tests.report.test_latex import compiled
from wgcli.report.typeset import escape_latex, symbol

needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="it reads a compiled PDF"
)
GREEK = "αβγδεζηθικλμνξοπρςστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩϵϑϰϖϱϕ\N{MICRO SIGN}\N{OHM SIGN}"


def printed(path):
    assert compiled(path) == []
    command = ["pdftotext", "-raw", path.with_suffix(".pdf"), "-"]
    return unicodedata.normalize("NFC", subprocess.check_output(command).decode())


def document(folder, lines):
    text = "\n\n".join([r"\documentclass{article}\begin{document}", *lines, r"\end{document}"])
    (folder / "t.tex").write_text(text, encoding="utf-8")
    return folder / "t.tex"


@needs_tex
def test_signs_are_not_joined_and_letters_keep_their_forms(tmp_path):
    names = ["a!`b", "a?`b", "``a``", "a--b---c", "<<a>>", "a,,b", "φϕ", "θϑ", "ρϱ", "σς", "πϖ"]
    names += ["Dvořák", "Erdős", "a–b", "ΠΥ", "Straße"]
    lines = [escape_latex(name) for name in [*names, "a''b", "e\u0301"]]
    assert printed(document(tmp_path, lines)).split()[:-1] == [*names, "a’’b", "é"]


@needs_tex
def test_every_letter_compiles_and_no_greek_one_becomes_its_code(tmp_path):
    lines = [escape_latex(" ".join(GREEK)), " ".join(f"${symbol(2 * x + '_' + x)}$" for x in GREEK)]
    assert "U+" not in "".join(lines)
    signs = [*range(0x21, 0x250), *range(0x1E00, 0x1F00), *range(0x2010, 0x2270)]
    lines += map(escape_latex, map(chr, signs))
    assert compiled(document(tmp_path, lines)) == []


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("ϵ", r"\epsilon"),
        ("eps", r"\varepsilon"),
        ("ϕ_1", r"\phi_{1}"),
        ("φ1", r"\varphi_{1}"),
        ("Δx", r"\Delta x"),
        ("αβ", r"\alpha \beta"),
        ("k_α", r"k_{\alpha }"),
        ("rate_in", r"\mathit{rate}_{in}"),
    ],
)
def test_a_name_is_set_with_its_own_letters(name, code):
    assert symbol(name).strip() == code


@needs_tex
def test_an_article_names_its_parameters_whole(tmp_path):
    long = "conductivity_of_the_material_at_the_left"
    problem = {"exact": f"ϕ*x^2 + {long}", "parameters": {"ϕ": 2, long: [1, 2]}}
    config = {"problem": problem, "mesh": {"family": "box", "levels": [2, 4]}}
    run("study", "-", "--report", tmp_path / "x.tex", input=json.dumps(config, ensure_ascii=False))
    text = "".join(printed(tmp_path / "x.tex").split())
    assert "ϕ=2" in text and long.replace("_", "") in text.replace("_", "")
