"""The questions that every agent answers. An agent is a program that runs jobs on this machine.

A new one subclasses `Agent`, and is listed in `known.py`. It must have `kind`, a way to be found,
`workspaces` and `running_jobs`. All the rest has a default.
"""

from __future__ import annotations

import os
import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, NamedTuple

from refcache.agents.machine import Machine
from refcache.base.errors import InputError
from refcache.base.reasons import Reason
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.docker.objects import Container
from refcache.store.directory import Store


class JobFolder(NamedTuple):
    """A folder that the agent's own files prove to be a job's. All paths are real paths."""

    root: Path  # what is measured and removed
    project: str = ""  # its name for people, such as acme/app
    last_used: float = 0  # when its latest job ran. Later changes to its files count too.
    checkout: Path | None = None  # where jobs check out, if not in `root`. It is made again, empty.
    url: str = ""  # the URL of its repository, for when it has no checkout to read that from
    proof: Path | None = None  # the file that shows that the folder is a job's
    siblings: tuple[Path, ...] = ()  # the job's other folders, which are removed with it
    owner: JobUser | None = None  # whose rights it is removed with, if not those of the agent's user
    is_emptied: bool = False  # only its contents are removed, as is needed if someone else made the folder


class Job(NamedTuple):
    """A job that is running now."""

    agent: Agent | None  # None if we know of the job only from a lease
    uid: int
    started: float  # in seconds since the epoch
    name: str
    folders: tuple[Path, ...] = ()  # the roots of the workspaces that it may be using
    is_waiting: bool = False  # it waits in our start hook, and has not begun its own work


@dataclass(frozen=True)
class OwnFiles:
    """Something that an agent leaves beside its workspaces, such as logs.

    A subclass can change what is removed, and when. The methods are given the agent and its jobs as they are
    now, since a plan may be minutes old.
    """

    path: Path
    label: str  # its name for people, without the agent's
    kind: str = "runner"  # the kind of item that it is listed as: runner, tool or job-cache
    cost: str = ""  # a sentence that says what losing it costs, if its kind's sentence doesn't fit

    may_be_pointed_into: ClassVar[bool] = False  # a link or a setting elsewhere may need it
    is_of_one_job: ClassVar[bool] = False  # no later job could use it, so `min-idle` doesn't protect it

    @property
    def bin(self) -> Path:
        """The folder that it is renamed into before it is deleted. `Agent.bins` must list it."""
        return self.path.parent

    def parts(self, agent: Agent, jobs: Sequence[Job]) -> list[Path]:
        """What is measured and removed."""
        return [self.path]

    def watched(self) -> list[Path]:
        """Return the paths to check for use. A process that uses any of them keeps the whole item."""
        return [self.path]

    def stamp(self, agent: Agent) -> str:
        """Return a string that changes whenever the size may have changed between jobs."""
        return ""

    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        return Reason.in_use(jobs[0].name) if jobs else None


class JobVolume(NamedTuple):
    """A Docker volume that an agent made for its jobs, and that they can do without."""

    kind: str  # the kind of item that it is listed as: workspace, job-cache or docker-volume
    label: str  # its name for people
    url: str = ""  # of the repository that is checked out in it


class SetupOptions(NamedTuple):
    cache_dir: Path
    containers: bool | None = None  # None keeps the choice of an earlier setup
    admins_path: str = ""  # the PATH of the shell that runs `setup`


class SetupState(NamedTuple):
    """Whether an agent's jobs use a cache. Both texts follow the agent's name in a sentence."""

    is_set_up: bool
    problem: str | None  # why its jobs don't use the cache, and how to fix that
    notice: str | None = None  # what could be improved, even if its jobs do use the cache
    needs_restart: bool = False
    other_cache: Path | None = None  # the cache that its jobs use, if that is not the one we asked about
    needs_watcher: bool = False

    @classmethod
    def with_another_cache(cls, path: Path) -> SetupState:
        problem = f"uses another cache. To work on that one, add `--cache-dir {shlex.quote(str(path))}`."
        return cls(False, problem, other_cache=path)


class SetupPlan(ABC):
    """What `setup` or `setup --undo` would do to one agent. Making the plan changes nothing."""

    changes_anything: bool
    variables: dict[str, str]  # the variables that the agent's jobs will get
    containers: bool = False
    restart: str | None = None  # how to restart the agent, if that is needed
    is_stopped: bool = False  # it has no process, and no service that may be about to start one

    @abstractmethod
    def carry_out(self, store: Store) -> None: ...

    @abstractmethod
    def describe(self, *, dry_run: bool) -> Iterable[str]:
        """Lines for the admin."""

    def restart_advice(self, name: str, *, dry_run: bool) -> str:
        if self.is_stopped:
            takes = "would take" if dry_run else "takes"
            return f"{name} isn't running. The change {takes} effect when it next starts."
        if dry_run:
            return f"{name} would then need a restart."
        return f"Restart {name} when it has no job: {self.restart}"

    def limits(self) -> Iterable[str]:
        """Return the side effects that jobs may notice. The admin sees these before being asked anything."""
        return ()


class Agent(ABC):
    """One agent at one moment. What is read about it is cached for the life of this object."""

    kind: ClassVar[str]  # in JSON, and in the output of `refcache agents`
    title: ClassVar[str] = "agent"  # in sentences: "The agent build-1 is not set up."
    markers: ClassVar[tuple[str, ...]] = ()  # a folder that has one of these files is such an agent's
    can_be_set_up: ClassVar[bool] = False
    has_job_hooks: ClassVar[bool] = False  # once it is set up, the policy runs around each of its jobs

    makes_volumes: ClassVar[bool] = False  # its jobs create Docker volumes that `volume_of` recognises
    # If False, a policy that an earlier release saved removes nothing of this agent's until the agent is set
    # up.
    is_known_to_old_policies: ClassVar[bool] = False

    def __init__(self, path: Path, machine: Machine) -> None:
        self.path, self.machine = path, machine

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Agent) and (self.kind, self.path) == (other.kind, other.path)

    def __hash__(self) -> int:
        return hash((self.kind, self.path))

    # Finding the agent and its user

    @classmethod
    def find(cls, machine: Machine) -> Iterator[Agent]:
        """Find all agents of this kind on this machine, running or stopped."""
        likely = set(cls.likely_folders(machine))
        folders = {*machine.named_folders, *machine.folders_with(cls.markers), *likely}
        for folder in filter(machine.may_look_at, sorted(folders)):
            if agent := cls.at(folder, machine):
                yield agent
            elif folder in likely and not _may_read(folder):
                machine.note_closed(f"the {cls.title} in {folder}")

    @classmethod
    def likely_folders(cls, machine: Machine) -> Iterable[Path]:
        """Return the real paths that this kind's processes or services name.

        The search for `markers` may not look in those folders.
        """
        return ()

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        """The agent that is installed in this folder, if it is of this kind."""
        is_ours = any(os.path.exists(folder / marker) for marker in cls.markers)
        return cls(folder, machine) if is_ours else None

    @classmethod
    def is_registered_at(cls, folder: Path) -> bool:
        """Whether this folder holds an agent's registration. A workspace that does must stay."""
        return False

    @cached_property
    def name(self) -> str:
        return printable(self.path.name)

    @cached_property
    def user(self) -> JobUser:
        """The user that its jobs run as. Its files are removed with this user's rights."""
        with suppress(OSError):
            return JobUser.owning(self.path.lstat())
        return JobUser.nobody(0)

    @property
    def users(self) -> list[JobUser]:
        """All users that its jobs run as. The package caches in their homes are items."""
        return [self.user]

    @property
    def home(self) -> Path | None:
        """The folder of its own files. No workspace that holds this is ever removed."""
        return self.path

    @cached_property
    def is_running(self) -> bool:
        return bool(self.running_jobs())

    # Its jobs' folders

    @abstractmethod
    def workspaces(self) -> Iterable[JobFolder]: ...

    @cached_property
    def work_folders(self) -> list[Path]:
        """The folders that hold its workspaces.

        A workspace is renamed into one of them before it is deleted.
        """
        return [self.path]

    def work_folder_around(self, path: Path) -> Path | None:
        return next(filter(path.is_relative_to, self.work_folders), None)

    # Its running jobs

    @abstractmethod
    def running_jobs(self) -> Iterable[Job]:
        """Return the jobs that are running now. Create each with `self.job`."""

    @property
    def sees_all_jobs(self) -> bool:
        """Whether `running_jobs` finds every job.

        If not, we assume a running job in each folder that changed within `lease-time`.
        """
        return True

    def job(self, name: str, started: float, *folders: Path, is_waiting: bool = False) -> Job:
        return Job(self, self.user.uid, started, printable(name)[:200], folders, is_waiting)

    # Its jobs' variables

    @cached_property
    def variables(self) -> dict[str, str]:
        """The variables that its jobs get, which may say where package caches and tools are.

        They may hold tokens, so never print or store them.
        """
        return {}

    # Its other files, volumes and containers

    def own_files(self) -> Iterable[OwnFiles]:
        return ()

    def bins(self) -> Iterable[Path]:
        """Return every `OwnFiles.bin`, even one that has nothing to remove now.

        A prune that was killed may have left files there.
        """
        return [self.path]

    def tool_caches(self) -> Iterable[Path]:
        """Real folders laid out as TOOL/VERSION/ARCH, with ARCH.complete beside each."""
        return ()

    @property
    def own_tool_cache(self) -> Path | None:
        """The tool cache that the agent uses if no variable names another."""
        return None

    @classmethod
    def volume_of(cls, name: str, labels: Mapping[str, str]) -> JobVolume | None:
        """What a Docker volume is, if an agent of this kind made it. That agent may be gone by now."""
        return None

    @classmethod
    def job_of_container(cls, container: Container, machine: Machine) -> Job | None:
        """Return the job of a container that an agent of this kind made, if that job may still be running."""
        return None

    @classmethod
    def made_container(cls, container: Container) -> bool:
        """Whether an agent of this kind made the container.

        Once its job is over, such a container is removed together with the volume that it uses.
        """
        return False

    def prepare_for_a_full_disk(self) -> None:  # noqa: B027
        """Called in each round of upkeep, while there may still be room."""

    # Setting it up, and undoing that

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        raise self._cannot_be_set_up()

    def plan_undo(self) -> SetupPlan:
        raise self._cannot_be_set_up()

    @property
    def cache_dir(self) -> Path | None:
        """The cache that it is set up to use."""
        return None

    @property
    def container_folder(self) -> Path | None:
        """A folder that its job containers mount, through which the watcher is to serve their git."""
        return None

    def setup_state(self, store: Store, *, run_git: bool = False) -> SetupState:
        """Check whether its jobs use this cache.

        With `run_git`, also run our `git` as a job would, which takes a moment.
        """
        return SetupState(False, None, "uses the cache only if `refcache env --path` is on its jobs' PATH.")

    def setup_arguments(self, store: Store, *flags: str) -> list[str]:
        """The arguments of the refcache command that sets this agent up with that cache."""
        is_in_our_home = store.root.is_relative_to(os.path.realpath(os.path.expanduser("~/.cache")))
        if os.geteuid() == 0 and self.user.uid != 0 and is_in_our_home:
            # Its jobs couldn't reach root's own cache. Without the flag, `setup` uses their user's home.
            return ["setup", str(self.path), *flags]
        return ["setup", str(self.path), *flags, "--cache-dir", str(store.root)]

    def setup_command(self, store: Store, *flags: str) -> str:
        return shlex.join(["refcache", *self.setup_arguments(store, *flags)])

    def _cannot_be_set_up(self) -> InputError:
        return InputError(
            f"refcache can't set up the {self.title} {self.name} by itself.",
            "Put the folder that `refcache env --path` prints on its jobs' PATH.",
        )


def _may_read(folder: Path) -> bool:
    try:
        os.listdir(folder)
    except OSError as error:
        return not isinstance(error, PermissionError)
    return True
