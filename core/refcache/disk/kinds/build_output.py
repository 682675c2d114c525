"""Build output: the part of a workspace that is not its clone. Every guard of the workspace protects it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.base.errors import CacheError
from refcache.base.reasons import Reason
from refcache.disk import guards
from refcache.disk.folder_kind import place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import GONE, USED_SINCE, DiskItem, SparedError
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.disk.kinds.workspace import BUILD_OUTPUT, Workspaces
from refcache.disk.setting_aside import SetAside
from refcache.disk.workspaces.build_output import BuildOutput, is_dead

_NONE = Reason.kept("it has no build output")


class BuildOutputs(ItemKind):
    name = BUILD_OUTPUT
    title = "Output"
    plural = "Build output"
    group = Workspaces.group
    cost = "The clone stays, but an incremental build starts afresh."
    inside = Workspaces.name
    may_be_pointed_into = True

    def __init__(self, workspaces: Workspaces) -> None:
        self._workspaces = workspaces

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        """This kind finds no items by itself. Each is the `inner` part of a workspace."""
        return iter(())

    def look_again(self, item: DiskItem, host: LocalHost) -> LocalHost:
        return self._workspaces.look_again(item, host)

    def measure(self, item: DiskItem, host: LocalHost) -> DiskItem:
        workspace = self._workspaces.find_again(item, host)
        part = self._workspaces.measure(workspace, host).inner_part if workspace else None
        if not part:
            return replace(item, size_bytes=0, freeable_bytes=0, measured=True, reason=item.reason or _NONE)
        return replace(part, reason=item.reason, needed_by=item.needed_by, awaits_setup=item.awaits_setup)

    def recheck(self, planned: DiskItem, host: LocalHost, terms: Terms) -> DiskItem:
        """Recheck the workspace, and return the planned item with the current workspace as its `detail`."""
        try:
            return replace(planned, detail=self._workspaces.recheck(planned, host, terms))
        except SparedError as error:
            # Drop the error's `item`. It is the workspace, and not the build output that we tried to remove.
            raise SparedError(error.reason) from None

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        workspace = item.detail
        assert isinstance(workspace, DiskItem)
        with self._workspaces.as_its_only_remover(workspace, host):
            # List the output before locking jobs out, since a walk may take long and jobs shouldn't wait for
            # it.
            output = self._workspaces.build_output(workspace, host)
            self._require_unused(item, workspace, output, host, terms)
            problems = self._delete(item, workspace, output, host, terms)
        host.sizes.forget_part(workspace.key, output.size)
        if problems and not output.walk.locked_bytes:
            raise CacheError(f"Can't delete {problems[0].rstrip('.')}.")
        size = output.size.size_bytes - output.walk.locked_bytes
        return Removal(size, output.size.freeable_bytes, workspace.sudo_bytes if problems else 0)

    def _require_unused(
        self, item: DiskItem, workspace: DiskItem, output: BuildOutput, host: LocalHost, terms: Terms
    ) -> None:
        if output.walk.not_entered:
            raise SparedError(Reason.kept("holds a mount", output.walk.not_entered[0]))
        if not output.paths:
            raise SparedError(_NONE)
        if terms.by_name:
            return
        last_used = max(workspace.last_accessed, output.walk.changed)
        if last_used > terms.idle_since + 0.001:
            raise SparedError(USED_SINCE)
        if item.costs_nothing and not is_dead(output.size, last_used, host.now):
            raise SparedError(Reason.kept("read since its last job"))

    def _delete(
        self, item: DiskItem, workspace: DiskItem, output: BuildOutput, host: LocalHost, terms: Terms
    ) -> list[str]:
        """Delete the output, and return the problems.

        Each file or folder is moved away by one rename, so a job finds it either complete or absent.
        """
        kind, bin = self._workspaces, place_of(workspace).bin
        with kind.keeping_jobs_out(workspace, host) as held:
            now = host.again().reuse_recent_references()
            latest = self.recheck(item, now, terms).detail
            # If a git command ran in the workspace since we listed the output, those files may now be
            # tracked.
            if (
                not isinstance(latest, DiskItem)
                or place_of(latest).known_use != place_of(workspace).known_use
            ):
                raise SparedError(USED_SINCE)
            aside, times = SetAside(kind.rights(workspace, now), held), _times_of(output)
            try:
                aside.move([Path(path) for path in output.paths], bin)
                self._put_back_if_needed(latest, aside, host.again(), terms)
                # Parts that couldn't be moved into the bin are deleted now, before jobs are let in again.
                problems = aside.delete([to for to in aside.moved.values() if to.parent != bin], host.work)
            finally:
                # Restore the folders' times. Otherwise the workspace would look as if it had just been used.
                aside.set_times(times)
        return problems + SetAside(kind.rights(workspace, now)).delete(
            kind.binned(workspace, aside), host.work
        )

    def _put_back_if_needed(
        self, workspace: DiskItem, aside: SetAside, host: LocalHost, terms: Terms
    ) -> None:
        """Check again after the renames.

        A job that takes none of our locks may have begun since the last check.
        """
        try:
            reason = (
                guards.in_use(aside.moved.values(), host) or self._workspaces.judged(workspace, host).reason
            )
            if reason and not (terms.by_name and reason.by_name):
                raise SparedError(reason)
            if not aside.moved:
                raise SparedError(GONE)
        except BaseException:
            aside.put_back()
            raise


def _times_of(output: BuildOutput) -> dict[Path, tuple[int, int]]:
    """Return the access and modification times of the folders that contain the output."""
    times = {}
    for folder in output.by_folder():
        with suppress(OSError):
            status = os.lstat(folder)
            times[Path(folder)] = (status.st_atime_ns, status.st_mtime_ns)
    return times
