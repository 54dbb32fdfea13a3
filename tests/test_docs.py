"""The manual covers every setting, command, route and client method, and its links lead somewhere."""

import re
from collections import Counter
from urllib.parse import unquote

import pytest
from typer.main import get_command

from app.cli.main import cli
from app.settings import Settings
from stackscore_client import Client
from tests.shared import ROOT
from tools.client_types import openapi_document

DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.rglob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *sorted((ROOT / "examples").rglob("*.md"))]
EXAMPLE = re.compile(r"^ *```.*?^ *```", re.DOTALL | re.MULTILINE)
CODE = re.compile(r"`([^`]+)`")


def prose(page):
    return EXAMPLE.sub("", page.read_text())


def code_in_tables(page):
    return [code for row in prose(page).splitlines() if row.startswith("|") for code in CODE.findall(row)]


def test_every_setting_is_in_the_operators_guide():
    listed = {code.removeprefix("STACKSCORE_") for code in code_in_tables(DOCS / "operations.md")}
    missing = {name.upper() for name in Settings.model_fields} - listed
    assert not missing, f"Add to the table of settings in docs/operations.md: {sorted(missing)}"


def commands_of(group):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from (f"{name} {inner}" for inner in commands_of(command))
        else:
            yield name


def test_every_command_is_listed():
    rows = prose(DOCS / "commands.md").splitlines()
    listed = [code for row in rows if row.startswith("|") for code in CODE.findall(row.split("|")[1])]
    missing = [
        name
        for name in commands_of(get_command(cli))
        if not any(f"{usage} ".startswith(f"{name} ") for usage in listed)
    ]
    assert not missing, f"Add to a table of commands in docs/commands.md: {missing}"


def test_every_method_of_the_client_is_listed():
    methods = {name for name in vars(Client) if not name.startswith("_")}
    missing = methods - set(CODE.findall(prose(DOCS / "client.md")))
    assert not missing, f"Add to the client's methods in docs/client.md: {sorted(missing)}"


def shape(path):
    return re.sub(r"\{\w+\}", "{}", path)


def routes_named_in(line):
    """Reads the manual's shorthand too: "`POST`, `GET /a`" is two methods, and "`GET /a/b`, `/c`" may mean /a/c."""
    waiting, methods, parent = [], [], ""
    for code in CODE.findall(line):
        method, path = re.match(r"(GET|POST|PUT|PATCH|DELETE)? ?(/[^?\s]*)?", code).groups()
        if method:
            waiting.append(method)
        if method and path:
            waiting, methods, parent = [], waiting, path.rpartition("/")[0]
        if path:
            yield from ((each, shape(meant)) for each in methods for meant in (path, parent + path))


def test_every_route_is_described():
    named = {route for page in MANUAL for line in prose(page).splitlines() for route in routes_named_in(line)}
    shown = {word for page in MANUAL for each in EXAMPLE.findall(page.read_text()) for word in each.split()}
    missing = [
        f"{method.upper()} {path}"
        for path, methods in openapi_document()["paths"].items()
        for method in methods
        # An example need not spell its method out, so it stands only for a path that has just one.
        if (method.upper(), shape(path)) not in named and not (path in shown and len(methods) == 1)
    ]
    assert not missing, f"Add to the table of routes in docs/api.md: {missing}"


def anchors_of(page):
    """As GitHub makes them from headings."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        words = re.sub(r"\]\(.*?\)", "", heading).strip().lower()
        anchor = re.sub(r"[^\w\- ]", "", words).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def leads_somewhere(link, page):
    path, _, anchor = unquote(link).partition("#")
    target = (page.parent / path).resolve() if path else page
    if not (target.exists() and target.is_relative_to(ROOT)):
        return False
    return not anchor or target.suffix != ".md" or anchor in anchors_of(target)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_relative_link_leads_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\(([^)\s]+)", CODE.sub("", prose(page)))
    relative = [link for link in links if not re.match(r"[a-z]+:", link)]
    assert [link for link in relative if not leads_somewhere(link, page)] == []
