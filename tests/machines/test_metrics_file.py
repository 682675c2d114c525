"""The manual's way to export metrics, as typed, with its paths moved into the test's folder."""

import os
import re
import subprocess

import pytest

from tests.support.machine import PROJECT, needs_root, refcache

pytestmark = pytest.mark.slow

RUNNER = 54321


@needs_root
def test_the_runners_user_writes_metrics_where_node_exporter_reads_them(repo, tmp_path, monkeypatch):
    page = (PROJECT / "docs/operations.md").read_text().partition("## Several users")[0]
    page = page.replace("/var/", f"{tmp_path}/var/").replace("-o runner", f"-o {RUNNER}")
    (textfiles := tmp_path / "var/lib/prometheus/node-exporter").mkdir(parents=True)
    for line in re.findall(rf"(?m)^(?:install -d|ln -s {tmp_path}).*", page):
        subprocess.run(line, shell=True, check=True)
    monkeypatch.setenv(*re.search(r"(?m)^export (\w+)=(.*)", page).groups())
    refcache("warm", repo.url)
    refcache("config", "max-size", "1GB")
    refcache(*re.search(r"(?m)^\*/15 .*?/refcache (.*)", page)[1].split(), user=RUNNER)
    assert "refcache_entries" in (textfiles / "refcache.prom").read_text()
    assert os.stat(textfiles / "refcache.prom").st_mode & 0o004
