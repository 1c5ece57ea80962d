"""The manual's commands run, its output is real, and it leaves nothing out."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import wgcli
from tests.cli.running import ROOT, run
from tests.report.test_latex import compiled
from wgcli import plugin
from wgcli.cli import wgcli as commands
from wgcli.method import NORMS
from wgcli.study.config import reader
from wgcli.study.results import schema

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


def section(text, heading):
    return re.split(r"\n##+ ", text.split(f"\n### {heading}")[1])[0]


@pytest.mark.skipif(shutil.which("bash") is None, reason="the manual's commands are for a shell")
@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        *(
            f"docs/{x}.md"
            for x in ("tutorial", "families", "meshes", "tables", "plugins", "drivers", "equations")
        ),
    ],
)
def test_the_commands_run_and_print_what_is_shown(name, tmp_path):
    for folder in ("configs", "meshes"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    # Installing is left to .ci/run. Of a make target, this checks that it exists.
    script = "".join(block for block in blocks(name, "sh") if re.search("wgcli|make ", block))
    script = re.sub(r"(?m)^(pip|uv|python3?|\.) .*$", "", script)
    script = re.sub(r"(?m)^make ", f'>/dev/null make -n -C "{ROOT}" ', script)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for shown in blocks(name, "text"):
        assert shown in done.stdout
    if "section.tex" in script and shutil.which("pdflatex"):
        assert compiled(tmp_path / "section.tex") == []


@pytest.mark.parametrize(
    "name", [f"docs/{x}.md" for x in ("tutorial", "families", "adaptive", "drivers", "equations")]
)
def test_the_configs_that_are_shown_run(name):
    for config in blocks(name, "yaml"):
        overrides = ["--set", "problem.parameters.eps=0.01"] if "eps" in config else []
        if "adapt" in config:
            overrides += ["--set", "mesh.adapt.steps=1"]
        run("study", "-", "--levels", "4", *overrides, input=config)


@pytest.mark.parametrize("name", list(commands.commands))
def test_each_command_has_an_example_and_its_options_are_documented(name):
    assert re.search(rf"Example.*\n(.*\n)?.*wgcli {name}", run(name, "--help").stdout)
    text = page("docs/reference.md")
    documented = section(text, f"`wgcli {name}") + text.split("\n### ")[0]
    for parameter in commands.commands[name].params:
        for flag in parameter.opts + parameter.secondary_opts:
            assert not flag.startswith("-") or re.search(f"`{flag}[` ]", documented), flag


def test_each_config_key_is_documented():
    text = page("docs/reference.md")
    listed = {f"`{name}`": reader.SECTIONS[name] for name in ("problem", "time", "mesh", "method")}
    listed["`problem`"] += tuple(key for own, _ in reader.LISTS.values() for key in own)
    listed["Other keys"] = (*reader.TOP_KEYS[4:], *reader.SECTIONS["expect"])
    for heading, names in listed.items():
        assert [name for name in names if f"`{name}`" not in section(text, heading)] == []


@pytest.mark.parametrize(
    "shape", [schema.Results, schema.Run, schema.Level, schema.Verdict, schema.Inspection]
)
def test_each_key_of_the_results_is_documented(shape):
    assert [key for key in shape.__annotations__ if f"`{key}`" not in page("docs/results.md")] == []


def test_the_api_is_documented_and_its_examples_hold(tmp_path):
    for name in wgcli.__all__:
        assert getattr(wgcli, name)
        assert re.search(rf"\| `{name}[`(]", page("docs/api.md")), name
    script = "\n".join(blocks("docs/api.md", "python"))
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"| expected |" in done.stdout


def test_each_name_of_a_plugin_is_documented():
    members = [name for kind in (plugin.Scheme, plugin.Cells) for name in vars(kind)]
    names = {*plugin.__all__, *members} - {"plugin", "defines"}
    listed = set(re.findall(r"`(\w+)[`(]", page("docs/plugins.md")))
    assert [name for name in names - listed if not name.startswith("_")] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page(path)):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", page(linked))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_each_equation_is_the_function_that_the_method_names():
    table = page("docs/method.md").split("## In the code")[1].split("\n## ")[0]
    found = {}
    for names, file in re.findall(r"(?m)\| (`.*`) \| `(.*\.py)` \|$", table):
        nodes = ast.walk(ast.parse(page(f"wgcli/{file}")))
        functions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef)}
        found |= {name: functions[name] for name in re.findall(r"`(\w+)`", names)}
    assert {"weak_gradient", "form", "condense", "paper_r", "exceeds", *NORMS} < set(found)
    for name, function in found.items():
        assert ast.get_docstring(function), name


def test_the_recipe_of_the_architecture_works(tmp_path):
    script = "\n".join(blocks("docs/architecture.md", "python"))
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert script.count("\nassert ") == 1
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_files_that_the_architecture_names_exist():
    for path in re.findall(r"`([\w/]+/(?:\w+\.py)?)`", page("docs/architecture.md")):
        assert path == "dist/" or (ROOT / path).exists() or (ROOT / "wgcli" / path).exists(), path
