"""The pages that say where things are in the code."""

import ast
import re
import tomllib

from tests.support import ROOT

EQUATIONS_IN_THE_PAPER = 27


def section(page, heading):
    return (ROOT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def equation_rows():
    lines = section("method.md", "The paper's equations in the code").splitlines()
    return [line.split("|")[1:-1] for line in lines if line.startswith("| (")]


def definition(path, dotted):
    node = ast.parse(path.read_text())
    for name in dotted.split("."):
        node = next((child for child in node.body if getattr(child, "name", None) == name), None)
        assert node, f"{path} has no {dotted}"
    return node


def test_each_of_the_papers_equations_has_one_row():
    numbers = [int(number) for row in equation_rows() for number in re.findall(r"\d+", row[0])]
    assert numbers == list(range(1, EQUATIONS_IN_THE_PAPER + 1))


def test_the_names_beside_an_equation_are_in_its_file():
    for equation, _, file, names, remark in equation_rows():
        (path,) = (ROOT / "controller/core" / name for name in quoted(file))
        code = " ".join(ast.unparse(definition(path, name)) for name in quoted(names))
        assert code, equation
        assert set(quoted(remark)) <= set(re.findall(r"\w+", code)), equation


def test_the_picture_shows_the_layers_that_import_linter_holds():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    layers = {c["containers"][0]: c["layers"] for c in contracts if c["type"] == "layers"}
    drawn = re.findall(r"(?m)^(?:│|├─) (\w+(?: \| \w+)*)", section("architecture.md", "Layout"))
    assert drawn == layers["controller"] + layers["controller.core"]


def test_the_files_on_a_readings_path_exist():
    paths = [name for name in quoted(section("architecture.md", "The path of one reading")) if "/" in name]
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
