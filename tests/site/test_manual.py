"""The examples of the README and the tutorial run as written, and the manual keeps up with the code."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from reflector_site import cli
from reflector_site.settings_files import settings_file
from tests.nodes import MANAGE, Node

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def blocks(page, kinds):
    return re.findall(rf"^```({kinds})\n(.*?)^```$", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "options", "outputs"), [("README.md", ["--demo"], 3), ("docs/tutorial.md", [], 5)]
)
def test_a_pages_examples_print_what_it_says(tmp_path, page, options, outputs):
    script, printed = ["set -e"], []
    for kind, text in blocks(page, "sh|python|text"):
        if kind == "text":
            printed.append(text.strip())
        else:
            script.append(text if kind == "sh" else f"{sys.executable} <<'END'\n{text}END")
    with Node(tmp_path, no_proxy="*", PYTHONPATH=str(ROOT)) as node:
        node.up(*options)
        text = (
            "\n".join(script).replace("bin/reflector", shlex.join(MANAGE)).replace("8000/", f"{node.port}/")
        )
        command = ["bash", "-c", text.replace(':8000"', f':{node.port}"')]
        done = subprocess.run(command, env=node.environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(printed)) == (0, outputs), done.stderr
    assert [text for text in printed if text not in done.stdout] == [], done.stdout


def test_the_example_settings_file_applies(db):
    ((_, text),) = blocks("docs/settings.md", "json")
    assert settings_file.apply(settings_file.parse(text.encode()), actor="test").changed == ["broker", "fund"]


def test_the_example_of_a_limit_for_each_dealer_applies(db):
    ((_, text),) = blocks("docs/value-dates.md", "json")
    assert len(settings_file.apply(settings_file.parse(text.encode()), actor="test").changed) == 4


def test_every_variable_is_documented():
    names = re.compile(r"[\"`](REFLECTOR_[A-Z_]+)[\"`]").findall
    read = {name for file in (ROOT / "reflector_site").rglob("*.py") for name in names(file.read_text())}
    read.remove("REFLECTOR_CHILD_OF")  # The supervisor's own mark on what it starts.
    assert read == set(names((ROOT / "docs/configuration.md").read_text()))


def test_every_link_leads_somewhere():
    assert ROOT / "docs/api.md" in PAGES
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings}, (
                    page.name,
                    anchor,
                )


def test_every_file_that_the_manual_names_is_there():
    named = {name for page in PAGES for name in re.findall(r"`(\w+/[\w/]+\.(?:py|lua))`", page.read_text())}
    assert len(named) > 40
    paths = {name: ROOT / re.sub("^lua/", "positions/runtime/lua/", name) for name in named}
    assert [name for name, path in paths.items() if not path.exists()] == []


def test_the_version_is_printed(capsys):
    assert cli.main(["--version"]) == 0
    assert re.fullmatch(r"reflector \d+\.\d+\.\d+\n", capsys.readouterr().out)
