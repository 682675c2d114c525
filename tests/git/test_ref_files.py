import pytest

from refcache.base.events import Work
from refcache.git.ref_files import read_ref_files
from refcache.git.remote import read_refs
from refcache.git.runner import Git


def by_git(repo):
    return read_refs(Git(Work()).at(repo.path))


def test_packed_and_loose_refs_are_read_as_git_reads_them(repo):
    repo.commit(on="größe/ü")
    repo.git("pack-refs", "--all")
    assert read_ref_files(repo.path) == by_git(repo)
    repo.commit()
    repo.commit(on="new/branch")
    for head in (("symbolic-ref", "HEAD", "refs/heads/gone"), ("update-ref", "--no-deref", "HEAD", "v1^{}")):
        repo.git(*head)
        assert read_ref_files(repo.path) == by_git(repo)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("refs/tags/loose", "{tip}\n"),
        ("refs/heads/alias", "ref: refs/heads/main\n"),
        ("refs/heads/main", ""),
        ("refs/heads/main.lock", "{tip}\n"),
        ("packed-refs", "{tip} refs/tags/unpeeled\n"),
        ("packed-refs", "# pack-refs with: peeled fully-peeled sorted \n{tip} refs/heads/cut-sh"),
    ],
)
def test_anything_else_is_left_to_git(repo, name, text):
    repo.git("pack-refs", "--all")
    (repo.path / name).write_text(text.format(tip=repo.rev()))
    assert read_ref_files(repo.path) is None
