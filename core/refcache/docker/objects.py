"""What an engine holds, read from its JSON. Times are seconds since the epoch, and 0 if unknown."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from refcache.base.lean_typing import Any, NamedTuple
from refcache.base.text import printable
from refcache.base.units import parse_time

_HUB_PREFIX = re.compile(r"^(?:(?:index\.)?docker\.io/)?(?:library/(?=[^/]+$))?")


def short_id(identifier: str) -> str:
    return identifier.rpartition(":")[2][:12]


def repository_of(reference: str) -> str:
    """`docker.io/library/debian:12` gives `debian`, as the engine lists it."""
    return _HUB_PREFIX.sub("", re.sub(r":[^/]*$", "", reference.partition("@")[0]))


def listed_form(reference: str) -> str:
    """A name that someone typed, as the engine lists it."""
    name, _, digest = reference.partition("@")
    if digest:
        return f"{repository_of(name)}@{digest}"
    return repository_of(name) + (tag[0] if (tag := re.search(r":[^/]*$", name)) else ":latest")


class Info(NamedTuple):
    root: str
    driver: str
    uses_containerd: bool  # for its images

    @classmethod
    def read(cls, answer: Any) -> Info:
        facts = (str(value) for _, value in answer.get("DriverStatus") or ())
        root, driver = _text(answer["DockerRootDir"]), _text(answer.get("Driver", ""))
        return cls(root, driver, any("containerd.snapshotter" in fact for fact in facts))


class Image(NamedTuple):
    id: str
    tags: tuple[str, ...]
    digests: tuple[str, ...]  # as repository@sha256:…
    created: float  # in whole seconds
    size: int  # with all its layers

    @classmethod
    def read(cls, answer: Any) -> Image:
        names, digests = (
            sorted(_text(name) for name in answer.get(field) or () if not name.startswith("<none>"))
            for field in ("RepoTags", "RepoDigests")
        )
        tags = tuple(name for name in names if "@" not in name)
        created, size = _number(answer["Created"]), _number(answer["Size"])
        return cls(_text(answer["Id"]), tags, tuple(digests), created, size)


class ImageDetails(NamedTuple):
    created: float
    tagged: float  # in the classic store, a pull doesn't count
    layers: tuple[str, ...]
    repositories: frozenset[str]  # those that it was pulled from or pushed to, as Docker 29 records them

    @classmethod
    def read(cls, answer: Any) -> ImageDetails:
        pulls = (answer.get("Identity") or {}).get("Pull") or ()
        return cls(
            _time(answer.get("Created")),
            _time((answer.get("Metadata") or {}).get("LastTagTime")),
            tuple(map(_text, (answer.get("RootFS") or {}).get("Layers") or ())),
            frozenset(repository_of(pull.get("Repository", "")) for pull in pulls),
        )


class Container(NamedTuple):
    id: str
    name: str
    images: tuple[str, ...]  # its own, then those that it mounts
    state: str
    created: float
    size: int  # the bytes that the container wrote, if the request asked for sizes
    binds: tuple[str, ...]  # the host's files and folders that it mounts
    volumes: tuple[str, ...] = ()
    labels: Mapping[str, str] = {}

    @classmethod
    def read(cls, answer: Any) -> Container:
        # A linked container also has names of the form /other/alias.
        name = min(answer.get("Names") or [short_id(answer["Id"])], key=lambda name: name.count("/"))
        mounts = answer.get("Mounts") or ()
        mounted = (mount.get("Name", "") for mount in mounts if mount["Type"] == "image")
        return cls(
            _text(answer["Id"]),
            _text(name).lstrip("/"),
            tuple(map(_text, (answer["ImageID"], *mounted))),
            _text(answer["State"]),
            _number(answer["Created"]),
            _number(answer.get("SizeRw", 0)),
            tuple(_text(mount["Source"]) for mount in mounts if mount["Type"] == "bind"),
            tuple(_text(mount.get("Name", "")) for mount in mounts if mount["Type"] == "volume"),
            _labels(answer),
        )

    @property
    def stopped(self) -> bool:
        return self.state in ("created", "exited", "dead")

    @staticmethod
    def last_change(details: Any) -> float:
        state = details["State"]
        return max(map(_time, (details["Created"], state.get("StartedAt"), state.get("FinishedAt"))))

    @staticmethod
    def restarts(details: Any) -> bool:
        return (details["HostConfig"].get("RestartPolicy") or {}).get("Name") not in (None, "", "no")


class Volume(NamedTuple):
    name: str
    folder: str  # empty if its data is elsewhere, as with a driver, NFS or a bound folder
    created: float
    size: int
    attached: bool
    labels: Mapping[str, str] = {}

    @classmethod
    def read(cls, answer: Any) -> Volume:
        local = answer["Driver"] == "local" and "device" not in (answer.get("Options") or {})
        usage = answer.get("UsageData") or {}
        return cls(
            _text(answer["Name"]),
            _text(answer["Mountpoint"]) if local else "",
            _time(answer.get("CreatedAt")),
            _number(usage.get("Size", 0)),
            usage.get("RefCount") != 0,
            _labels(answer),
        )


class BuildRecord(NamedTuple):
    """One step's result in BuildKit's cache."""

    id: str
    parents: tuple[str, ...]
    size: int
    last_used: float
    in_use: bool
    shared: bool  # it is a layer of an image

    @classmethod
    def read(cls, answer: Any) -> BuildRecord:
        # Docker 23 to 28 spell the field with a space.
        parents = answer.get("Parents") or answer.get(" Parents") or [answer.get("Parent") or ""]
        return cls(
            _text(answer["ID"]),
            tuple(_text(parent) for parent in parents if parent),
            _number(answer["Size"]),
            max(_time(answer.get("LastUsedAt")), _time(answer.get("CreatedAt"))),
            bool(answer["InUse"]),
            bool(answer["Shared"]),
        )


def with_uses_of_children(records: Sequence[BuildRecord]) -> list[BuildRecord]:
    """Sort the records so that each comes before its parents, and pass its last use on to them.

    A record can't be removed before those that are built on it.
    """
    known = {record.id: record for record in records}
    children = dict.fromkeys(known, 0)
    for parent in (parent for record in records for parent in record.parents if parent in known):
        children[parent] += 1
    order = [record for record in known if not children[record]]
    for record in order:
        child = known[record]
        for parent in filter(known.__contains__, child.parents):
            known[parent] = known[parent]._replace(
                last_used=max(known[parent].last_used, child.last_used),
                in_use=known[parent].in_use or child.in_use,
            )
            children[parent] -= 1
            if not children[parent]:
                order.append(parent)
    return [known[record] for record in order]


class Event(NamedTuple):
    time: float
    type: str
    action: str
    subject: str  # an id, or the name that was pulled or pushed
    name: str  # for a `tag` event, the new tag
    image: str  # for a container's event, its image's name as the user typed it

    @classmethod
    def read(cls, answer: Any) -> Event:
        actor = answer.get("Actor") or {}
        facts = actor.get("Attributes") or {}
        texts = (answer["Type"], answer["Action"], actor.get("ID", ""), facts.get("name", ""))
        return cls(_number(answer["timeNano"]) / 1e9, *map(_text, (*texts, facts.get("image", ""))))


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError
    return printable(value)


def _labels(answer: Any) -> dict[str, str]:
    return {_text(name): _text(value) for name, value in (answer.get("Labels") or {}).items()}


def _number(value: Any) -> int:
    """Read a number that can't be negative. The engine gives -1 for an unknown value, which becomes 0."""
    return min(max(int(value), 0), 2**63)


def _time(value: object) -> float:
    # Python before 3.11 reads a fraction only with 3 or 6 digits.
    text = re.sub(r"\.(\d+)", lambda fraction: f".{fraction[1][:6]:0<6}", str(value))
    return max(parse_time(text) or 0, 0)


class Layer(NamedTuple):
    key: int  # the same for all images that have it, within this process
    size: int


def layers_of(digests: Sequence[str], sizes: Sequence[int], total: int) -> list[Layer]:
    """An image's layers, from the lowest up.

    `sizes` leaves out empty layers, so it can't be paired with `digests`. Each key is therefore made from
    both. `total` is the image's size, which in containerd's store includes a compressed copy of each layer.
    """
    unpacked = sum(sizes)
    if not unpacked:
        return [Layer(hash((tuple(digests), total)), total)]
    return [
        Layer(hash((tuple(digests[:depth]), tuple(sizes[:depth]))), size * max(total, unpacked) // unpacked)
        for depth, size in enumerate(sizes, 1)
    ]
