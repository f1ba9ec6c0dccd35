"""The docs and the examples against the product."""

import re
import shutil

import click
import pytest

from controller import api
from controller.cli.main import COMMANDS, coopgrid
from controller.config.home import load_config
from tests.support import ROOT
from tests.support import coopgrid as run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link:
            assert target.exists() and (not anchor or anchor in anchors(target)), link


@every_page
def test_commands_and_flags_exist(page):
    text = page.read_text()
    lines = [line for block in re.findall(r"(?s)```.*?```", text) for line in block.splitlines()]
    lines += re.findall(r"`([^`\n]+)`", text)
    for line in lines:
        if found := re.match(r"(?:\$ |sudo |\S*bin/)*coopgrid ([a-z]+)\b([^#|>]*)", line):
            command = coopgrid.get_command(click.Context(coopgrid), found[1])
            if isinstance(command, click.Group) and found[2].strip():
                command = command.commands.get(found[2].split()[0])
            assert command, line
            known = {flag for parameter in command.params for flag in parameter.opts} | {"--help"}
            assert set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", found[2])) <= known, line
        if found := re.match(r"make ([a-z-]+)", line):
            assert re.search(rf"(?m)^{found[1]}:", (ROOT / "Makefile").read_text()), line


def test_every_page_and_command_is_listed():
    readme, commands = PAGES[0].read_text(), (ROOT / "docs/commands.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in COMMANDS if f"| `{name}" not in commands] == []


def test_what_code_and_settings_point_at_is_there():
    """Comments, messages, pages and units name the manual by its path. What 0.1.0 wrote counts too."""
    folders = ("config", "controller", "drivers", "packaging", "sim_devices", "systemd", "tests")
    files = [
        file
        for folder in folders
        for file in (ROOT / folder).rglob("*")
        if file.suffix not in (".pyc", ".gz")
    ]
    pointers = {
        (path, anchor)
        for file in (*files, *PAGES, ROOT / "Makefile", ROOT / "pyproject.toml")
        if file.is_file()
        for path, anchor in re.findall(
            r"\b(docs/[\w-]+\.md|config/keys/[\w-]+\.toml)(?:#([\w-]+))?", file.read_text(errors="replace")
        )
    }
    assert len(pointers) > 20
    for path, anchor in pointers:
        assert (ROOT / path).exists() and (not anchor or anchor in anchors(ROOT / path)), (path, anchor)


@every_page
def test_the_source_files_that_a_page_names_exist(page):
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
        assert (ROOT / path).exists() or (ROOT / "controller/core" / path).exists(), path


def test_the_example_home_is_valid_once_it_has_a_key(tmp_path):
    for name in ("home.toml", "street.toml"):
        shutil.copy(ROOT / "config" / name, tmp_path)
    line = next(line for line in run("init", tmp_path).stdout.splitlines() if "key =" in line)
    street = tmp_path / "street.toml"
    street.write_text(street.read_text().replace("homes = [", f"homes = [{line}"))
    checked = run("check", "--config", "home.toml", cwd=tmp_path)
    assert checked.returncode == 0, checked.stderr
    assert load_config(tmp_path / "home.toml").name == "My home"


def test_the_python_example_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / "docs/commands.md").read_text())[1], names)
    assert names["result"]["method"] == "codes" and names["result"]["discount"] > 0
    with pytest.raises(api.InputError, match="nowhere"):
        api.plan("nowhere.json")
