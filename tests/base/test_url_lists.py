import json

import pytest

from refcache import parse_url_list, read_url_list
from refcache.base.urls import parse_repository

A, B = "https://github.com/acme/app", "https://github.com/acme/lib"
FORMS = {
    "gh": "acme/app\tCI/CD, see https://x.test/a/b\tpublic\t2024-01-01T00:00:00Z\n"
    "acme/lib\t\tprivate, fork\t\n",
    "gh on a terminal": "Showing 2 of 2 repositories in @acme\n\nNAME      DESCRIPTION  INFO    UPDATED\n"
    "acme/app  Für C#       public  about 1 day ago\nacme/lib               public  about 2 days ago\n",
    "gh --json": json.dumps([{"nameWithOwner": "acme/app"}, {"name": "lib", "owner": {"login": "acme"}}]),
    "the API": json.dumps(
        {"items": [{"url": "https://api.github.com/repos/acme/x", "clone_url": url} for url in (A, B)]},
        indent=1,
    ),
    "JSON strings": json.dumps([A, B]),
    "JSON lines": f'{{"url": "{A}"}}\n{{"url": "{B}"}}\n',
    "CSV": f'name,description,URL\napp,"two\nlines, and a comma",{A}\n,,\nlib,,"{B}"\n',
    "CSV with a title": "sep=;\nOur repositories;\nOwner;Repo name\nacme;app\nacme;lib\n",
    "TSV": f"team\trepository\n\t{A}\nweb\t{B}\n",
    "one column": f"url\n{A}\n{B}\n",
    "YAML": f'---\nrepos:\n  - {A}  # ours\n  - "acme/lib"\n',
    "YAML mappings": f"repos:\n  - name: app\n    url: {A}\n    ref: feature/x\n  - repo: acme/lib\n",
    "YAML flow": "repos: [acme/app, 'acme/lib']\n",
    "Markdown": f"# Ours\n\n* [The app]({A}) - I/O and more\n1. `acme/lib`: shared code\n- [x] <{A}>\n",
    "Markdown table": f"| Repository | Notes |\n|---|---|\n| [app]({A}) | a/b |\n| acme/lib | |\n",
    "a browser's": f"{A}/tree/main/src\ngithub.com/acme/lib?tab=readme-ov-file#readme\n{B}/pulls\n",
    "commas": f"{A},{B};acme/app",
    "clone commands": f"git clone -b fix/x {A}.git src/app\ngit clone git@github.com:acme/lib.git\n",
    "URLs and names": f"{A}\nacme/lib\n",
    "vcstool": f"repositories:\n  src/app:\n    type: git\n    url: {A}.git\n    version: release/1.0\n"
    f"  src/lib: {{type: git, version: release/2.0, url: {B}}}\n",
    "vcstool's as JSON": json.dumps({"repositories": {"src/app": {"url": A}, "src/lib": {"url": B}}}),
    "gitmodules": f'[submodule "libs/app"]\n\tpath = libs/app\n\turl = {A}\n\tbranch = release/1.0\n'
    f'[submodule "lib"]\n\turl={B}\n',
    "YAML with branches": f"- url: {A}\n  branches:\n    - release/1.0\n  path: src/app\n- acme/lib\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_list_reads_alike_in_every_form_encoding_and_line_ending(form, tmp_path):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"):
        for ending in ("\n", "\r\n", "\r"):
            (tmp_path / "list").write_bytes(FORMS[form].replace("\n", ending).encode(encoding))
            listed = read_url_list(tmp_path / "list")
            names = [parse_repository(text).identity for text in listed.repositories]
            assert (names, listed.problems) == (["github.com/acme/app", "github.com/acme/lib"], ())


@pytest.mark.parametrize(
    ("address", "repository"),
    [
        ("https://git.test/acme/app/tree/main", "https://git.test/acme/app"),
        ("https://git.test/group/sub/app/-/blob/main/README", "https://git.test/group/sub/app"),
        ("https://git.test/group/sub/tree", "https://git.test/group/sub/tree"),
        ("https://git.test/group/sub/tree/app.git", "https://git.test/group/sub/tree/app.git"),
    ],
)
def test_a_page_of_another_host_names_its_repository_and_a_subgroup_stays(address, repository):
    assert parse_url_list(address).repositories == (repository,)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (f"name,url\napp,{A}\nlib,nonsense\n", "line 3: 'nonsense' is not"),
        (f'[{{"url": "{A}"}}, {{"id": 3}}]', "item 2: It has no repository"),
        (f'{{"url": "{A}"}}\n{{"url": ', "line 2: The JSON is broken"),
        (f"- {A}\n- some words\n", "line 2: 'some words' is not"),
        (f"{A} release/1.0\n", "line 1: 'release/1.0' may be a branch"),
        (f"{A}\nSee docs/setup first\n", "line 2: 'See' is not"),
        (f"typo, {A}\n", "line 1: 'typo' is not"),
    ],
)
def test_what_cannot_be_read_is_named_and_costs_nothing_else(text, problem):
    listed = parse_url_list(text)
    assert listed.repositories == (A,)
    assert [found[: len(problem)] for found in listed.problems] == [problem]


def test_a_spreadsheet_file_is_named_as_one():
    assert "Save it as CSV" in parse_url_list("PK\x03\x04\x14\0").problems[0]


def test_a_log_that_is_given_by_mistake_gets_one_answer():
    line = (
        "2026-03-01T10:00:{0:02}Z INFO step {0} took too long, see https://ci.example.com/run/{0} for more\n"
    )
    for text in ("".join(line.format(n % 60) for n in range(5000)), "error: no such file\n" * 5000):
        listed = parse_url_list(text)
        assert listed.repositories == ()
        assert [problem.partition(": ")[2][:33] for problem in listed.problems] == [
            "This isn't a list of repositories"
        ]
