"""What a job asks for: a checkout, a snapshot, a release, its start and its end.

Each request is also recorded: in the workspace's lease, the history and the savings.
"""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from refcache.agents.this_job import our_worker
from refcache.base.errors import CacheError
from refcache.base.events import CacheUse, Event, Level, Message, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.system.files import scan
from refcache.git.auth import Credentials
from refcache.store.directory import Store

if TYPE_CHECKING:
    from refcache.checkout.options import CheckoutOptions, CheckoutResult
    from refcache.disk.plan import Plan
    from refcache.store.snapshots.hit import SnapshotRequest, SnapshotResult

# `release` looks for stale workspace records only when there are more files than this. With fewer, keeping
# them costs less than the search.
_MANY_RECORDS = 200
# The watcher gets only these variables. An agent kills any process that has the job's marker variable, and
# the watcher must not hold the job's secrets.
_VARIABLES_KEPT = ("HOME", "PATH", "LANG", "TZ", "DOCKER_HOST", "CONTAINER_HOST", "XDG_", "REFCACHE_")
_VARIABLES_DROPPED = ("REFCACHE_TOKEN", "REFCACHE_JOB")


def serve_checkout(
    store: Store, repository: str, options: CheckoutOptions, credentials: Credentials, work: Work
) -> CheckoutResult:
    from refcache.checkout.request import CheckoutRequest, choose_source
    from refcache.checkout.run import checkout
    from refcache.store.checkout_state import read_state
    from refcache.store.history import logged
    from refcache.store.stale import STALE
    from refcache.store.workspace_leases import checking_out

    if not options.use_cache:
        request = CheckoutRequest.checked(
            choose_source(repository, options, credentials), options, store.root
        )
        return checkout(store, request, credentials, work)
    with logged(store, "checkout", repository, work, ref=options.ref or options.commit or "") as facts:
        url = facts.url = choose_source(repository, options, credentials)
        request = CheckoutRequest.checked(url, options, store.root)
        facts.path = str(path := request.path)
        try:
            store.prepare()
        except CacheError:
            return checkout(store, request, credentials, work)  # it warns that the cache can't be used
        reused = read_state(path / ".git").get("repository") == url.identity
        warnings: list[str] = []

        def hear(event: Event) -> None:
            if isinstance(event, Message) and event.level is Level.WARNING:
                warnings.append(event.text)

        with checking_out(store, path, for_a_job=bool(options.workspace), work=work):
            result = checkout(store, request, credentials, work.branch(hear))
        facts.outcome, facts.ref = STALE if result.stale else result.cache, result.ref or result.commit
        if result.cache is CacheUse.BYPASSED:
            facts.note = " ".join(warnings[-1:])
        # Count a saving only for a new, full checkout. Otherwise actions/checkout too would have downloaded
        # only a part of the commit.
        elif result.mirror and not (reused or options.sparse_checkout or options.filter):
            from refcache.checkout.stages.indexes import count_files
            from refcache.store.savings import tip_bytes

            files = count_files(path / ".git")
            facts.avoided_bytes = tip_bytes(store, result.mirror, result.commit, work, files=files)
    return result


def serve_release(store: Store, directory: str | Path, work: Work) -> Plan | None:
    from refcache.api.upkeep.after_job import release
    from refcache.base.system.files import real
    from refcache.disk.workspaces.directories import forget_stale_records
    from refcache.store.workspace_leases import end_checkout

    try:
        return release(store, directory, work)
    finally:
        # The lease ends last, so that the policy spares the workspace of a job that may have steps left.
        with suppress(OSError, CacheError):
            if store.check_format() and store.keeps_records:
                end_checkout(store, real(directory))
                forget_stale_records(store, above=_MANY_RECORDS)


def serve_job_start(store: Store, directory: str | Path, work: Work) -> Plan | None:
    from refcache.store.workspace_leases import start_job

    store.prepare()
    workspace = Path(os.path.realpath(directory))
    by_hand = not _has_a_worker(store, workspace)
    floor = None if store.setting_problems else store.settings.min_free
    if not (floor and any(floor.is_missed_at(path) for path in (workspace, store.root))):
        start_job(store, workspace, work, by_hand=by_hand)
        return None
    from refcache.disk.enforcing import make_room_for_a_job

    # Take the lease before and after the policy runs, since the disk may have no room for it yet. The first
    # try gives no warning.
    start_job(store, workspace, Work(None, work.cancel), by_hand=by_hand)
    try:
        return make_room_for_a_job(store, work, workspace)
    finally:
        start_job(store, workspace, work, by_hand=by_hand)


def _has_a_worker(store: Store, workspace: Path) -> bool:
    """Whether an agent's worker process runs this job. The slow search for agents is tried last."""
    from refcache.agents.this_job import is_a_worker
    from refcache.base.system.processes import all_processes

    if our_worker():
        return True
    if not any(map(is_a_worker, all_processes().values())):
        return False
    from refcache.disk.host import LocalHost

    return LocalHost(store, Work()).activity.job_around(workspace) is not None


def serve_job_end(store: Store, directory: str | Path, work: Work) -> Plan | None:
    from refcache.api.upkeep.after_job import finish_job, record_job
    from refcache.disk.policy import note_job_end
    from refcache.disk.workspaces.directories import forget_stale_records
    from refcache.store.workspace_leases import end_job, other_jobs_in

    store.prepare()
    workspace = Path(os.path.realpath(directory))
    others = other_jobs_in(store, workspace)
    try:
        record_job(store, workspace, work)
        note_job_end(store, work, workspace)
        return finish_job(store, workspace, others, work)
    finally:
        end_job(store, workspace, others)
        forget_stale_records(store, above=_MANY_RECORDS)


def serve_snapshot(
    store: Store, request: SnapshotRequest, credentials: Credentials, work: Work
) -> SnapshotResult:
    from refcache.git.refs import Wanted
    from refcache.store.snapshots.hit import reuse

    wanted = Wanted.parse(request.ref or None)
    store.prepare()
    for problem in store.setting_problems:
        work.warn(f"A setting is ignored. {problem}")
    if wanted.commit and (found := reuse(store, request, wanted.commit, work)):
        return found
    from refcache.checkout.credentials import temporary_access
    from refcache.git.remote import git_for
    from refcache.store.snapshots.build import snapshot

    with temporary_access(credentials, [request.url]) as access:
        return snapshot(
            store, request, wanted, git_for(request.url, access, work, store.settings.stall_timeout)
        )


def snapshot_download_bytes(store: Store, result: SnapshotResult) -> int:
    """Estimate the snapshot's download without the cache. Its pack is the same as a depth-1 clone's."""
    folder = store.root.joinpath(*result.path.relative_to(store.root).parts[:2])
    with suppress(OSError):
        return sum(f.stat().st_size for f in scan(folder / ".git/objects/pack") if f.name.endswith(".pack"))
    return 0


def leave_watcher(store: Store, workspace: Path) -> None:
    """Start a watcher for the length of this job, unless a permanent one runs.

    The job doesn't wait for it to start.
    """
    if not store.settings.min_free or store.setting_problems:
        return

    if not (worker := our_worker()):
        return
    from refcache.store.watchers import running_watcher

    if (running := running_watcher(store)) and not running.for_a_job:
        return
    from refcache.intercept.shells import python_words

    words = python_words("refcache.api.upkeep.watcher", "m.watch_a_job(*sys.argv[1:])", with_packages=True)
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_VARIABLES_KEPT) and name not in _VARIABLES_DROPPED
    }
    # Don't pass on the hook's output. The agent would wait until the watcher closed it.
    no_output = [(os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_RDWR, 0) for number in (0, 1, 2)]
    command = [*words, str(store.root), worker.pid, str(workspace)]
    os.posix_spawn(command[0], command, variables, file_actions=no_output, setsid=True)
