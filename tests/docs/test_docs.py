"""The manual's links lead somewhere, and its list of commands is whole."""

import re
from pathlib import Path

import pytest

from nimbus.cli.arguments import parse_arguments

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("[!.]*/README.md"), *ROOT.glob("docs/**/*.md")])


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        link
        for link, target, anchor in relative_links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def test_every_relative_link_and_anchor_exists():
    broken = [(str(page.relative_to(ROOT)), link) for page in PAGES for link in broken_links(page)]
    assert broken == []


def test_every_file_that_the_guides_to_the_code_name_exists():
    guides = ("docs/architecture.md", "docs/code-map.md", "CONTRIBUTING.md")
    text = "".join((ROOT / guide).read_text() for guide in guides)
    named = set(re.findall(r"(?<![\w/.])(?:\w+/)+(?:\w+\.py|\w+/)", text)) - {
        "auth/verify/",
        "auth/me/",
    }
    assert len(named) > 50
    assert [
        n for n in named if not (ROOT / n).exists() and not (ROOT / "nimbus" / n).exists()
    ] == []


def test_the_map_of_the_folders_has_them_all():
    page = (ROOT / "docs/architecture.md").read_text()
    files = [*ROOT.glob("nimbus/*/__init__.py"), *ROOT.glob("nimbus/*/*/__init__.py")]
    folders = [f"`{file.parent.relative_to(ROOT / 'nimbus')}/`" for file in files]
    assert len(folders) > 30
    assert [folder for folder in folders if folder not in page] == []


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `key`, again\n```sh\n# comment\n```\n"
        "[a](#the-key-again) [b](page.md#comment) [c](gone.md) [d](https://example.com/#x)\n"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md"]


def test_the_readme_leads_to_every_page():
    linked = {target for _, target, _ in relative_links(ROOT / "README.md")}
    assert {page.resolve() for page in ROOT.glob("docs/*.md")} - linked == set()


def test_the_table_of_commands_has_them_all(capsys):
    with pytest.raises(SystemExit):
        parse_arguments(["--help"])
    commands = re.findall(r"(?m)^    ([a-z-]+)\b", capsys.readouterr().out)
    rows = re.findall(r"(?m)^\| `nimbus ([a-z-]+)`", prose(ROOT / "docs" / "operating.md"))
    assert "serve" in commands
    assert sorted(rows) == sorted(commands)


def test_the_page_on_plans_shows_the_example_as_it_is():
    assert (ROOT / "examples/plans.toml").read_text() in (ROOT / "docs/limits.md").read_text()
