"""Docker's images."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple, cast

from refcache.base.events import Work
from refcache.base.reasons import Reason
from refcache.base.system.files import read_record
from refcache.base.system.sizes import SharedFile
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.docker_kind import (
    DockerKind,
    DockerObject,
    LocalEngine,
    found_in,
    record_of,
    used_during_a_job,
    write_record,
)
from refcache.docker.connection import EngineError
from refcache.docker.engine import Engine
from refcache.docker.image_history import ImageHistory, ImageList, ImageNames
from refcache.docker.objects import Container, Image, ImageDetails, Layer, layers_of, repository_of, short_id
from refcache.docker.origin import Origins

_NO_DEVICE = -1


class _Inspected(NamedTuple):
    image: Image
    details: ImageDetails
    layers: list[Layer]


class DockerImages(DockerKind):
    name = "docker-image"
    plural = "Docker images"
    cost = "It is pulled or built again when a job needs it."

    def items_of(self, local: LocalEngine, host: LocalHost, only: str | None = None) -> list[DiskItem]:
        if "list" not in local.memo or (host.jobs and not local.engine.reports_builds):
            local.memo["list"] = ImageList()
        recorded = _recorded(local.engine.path, host)
        history, listed = recorded.brought_up_to_date(local.engine, cast("ImageList", local.memo["list"]))
        images = _inspect(local, listed, only)
        containers = _containers_by_image(local.engine, listed)
        origins = Origins(local.engine, local.info, listed, history.notes)
        holders = Counter(layer.key for found in images for layer in found.layers)
        built_on: dict[tuple[str, ...], list[DiskItem]] = {}
        items = []
        # An image is judged after those that are built on it.
        for found in sorted(images, key=lambda found: -len(found.details.layers)):
            image, details, note = found.image, found.details, history.notes[found.image.id]
            container, children = containers.get(image.id), built_on.get(details.layers, [])
            used = max(note.last_used, details.created, details.tagged, _built_again(found, local, host))
            # Docker logs no event for a FROM, so a base image counts as used when its children were. Adding 2
            # ms makes a plan remove it after them.
            used = max([min(used, host.now), *(child.last_accessed + 0.002 for child in children)])
            reason = _used_by(container) or used_during_a_job(used, host) or _base_of(children, host)
            if not reason and only in (None, image.id):
                reason = _only_here(origins.only_here(image, details))
            reason = reason or _unknown_to(history, host)
            if container:
                used = max(used, container.created if container.stopped else host.now)
            item = self._item(found, local, used, reason, holders)
            items.append(item)
            for depth in range(1, len(details.layers)):
                built_on.setdefault(details.layers[:depth], []).append(item)
        return items

    def _item(
        self, found: _Inspected, local: LocalEngine, used: float, reason: Reason | None, holders: Counter[int]
    ) -> DiskItem:
        image, size = found.image, sum(layer.size for layer in found.layers)
        item = self.item(
            DockerObject(local, image.id, _names(image)), _name(image), local.layer_disk, size, used, reason
        )
        # Describe a shared layer as a hard-linked file. The planner then counts it as freed only with its
        # last image.
        shared = tuple(
            SharedFile((_NO_DEVICE, hash((local.info.root, layer.key))), 1, holders[layer.key], layer.size)
            for layer in found.layers
            if holders[layer.key] > 1
        )
        return replace(
            item,
            freeable_bytes=size - sum(file.size for file in shared),
            others_bytes=sum(file.size - file.size // file.names for file in shared),
            shared=shared,
            cost="It may be lost for good." if reason and reason.summary == _ONLY_HERE else "",
        )

    def remove_from(self, found: DockerObject, item: DiskItem, host: LocalHost) -> None:
        engine, holding = found.local.engine, _records_in_images(found.local)
        _remove_image(engine, found.id, found.parts)
        # BuildKit's cache may hold the image's layers too. Nothing is freed until those records go.
        with suppress(EngineError):
            before_jobs = min([host.now, *(job.started for job in host.jobs)])
            engine.remove_build_records(holding, before_jobs, only_layers=True)

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        return [found_in(item).local.layer_store]

    def note_job_on(self, engine: Engine, host: LocalHost, started: float) -> None:
        history, _ = _recorded(engine.path, host).brought_up_to_date(engine, ImageList(), started)
        write_record(engine.path, host, history.to_record())


def _recorded(socket: str, host: LocalHost) -> ImageHistory:
    """The history from every cache, joined.

    Agents with separate caches share one engine, and under sudo our cache is not theirs.
    """
    records = (read_record(record_of(socket, store)) for store in host.caches)
    return reduce(ImageHistory.joined_with, map(ImageHistory.from_record, records))


def _inspect(local: LocalEngine, images: list[Image], only: str | None) -> list[_Inspected]:
    """Fetch the details and layers of each image.

    Answers are cached, so a recheck asks Docker only about its own image and those that have changed.
    """
    known = cast("dict[Image, _Inspected]", local.memo.setdefault("images", {}))
    found = []
    for image in images:
        if image not in known or image.id == only:
            if not (details := local.engine.image_details(image.id)):
                continue
            layers = layers_of(details.layers, local.engine.layer_sizes(image.id), image.size)
            known[image] = _Inspected(image, details, layers)
        found.append(known[image])
    return found


def _containers_by_image(engine: Engine, images: list[Image]) -> dict[str | None, Container]:
    names = ImageNames(images)
    running_last = sorted(engine.containers(), key=lambda found: (not found.stopped, found.created))
    return {names.find(image): container for container in running_last for image in container.images}


def _built_again(found: _Inspected, local: LocalEngine, host: LocalHost) -> float:
    """When a running job's build last reused this untagged image, or 0.

    `docker build -q` may return an old image. In the classic store, only the build cache shows that.
    """
    if found.image.tags or local.info.uses_containerd or not (host.jobs and found.layers):
        return 0
    records = (record for record in local.engine.build_records() if record.shared)
    return max((record.last_used for record in records if record.size == found.layers[-1].size), default=0)


def _used_by(container: Container | None) -> Reason | None:
    if not container:
        return None
    return Reason.in_use(f"{'stopped ' if container.stopped else ''}container {container.name}")


def _base_of(children: list[DiskItem], host: LocalHost) -> Reason | None:
    staying = next(
        (child for child in children if child.reason or host.is_pinned(child, in_cache=False)), None
    )
    return Reason.kept("another image is built on it", staying.name, by_name=True) if staying else None


_ONLY_HERE = "it may exist nowhere else"


def _only_here(tag: str | None) -> Reason | None:
    return Reason.kept(_ONLY_HERE, f"no registry is known to have {tag}", by_name=True) if tag else None


def _unknown_to(history: ImageHistory, host: LocalHost) -> Reason | None:
    if job := used_during_a_job(history.complete_since, host):
        return Reason.kept("a running job may have used it", job.detail, by_name=True)
    return None


def _name(image: Image) -> str:
    if image.tags:
        return image.tags[0]
    return (
        f"{repository_of(image.digests[0])}@{short_id(image.id)}"
        if image.digests
        else f"untagged {short_id(image.id)}"
    )


def _names(image: Image) -> tuple[str, ...]:
    """The names to remove.

    A digest is left out if its repository has a tag, since Docker removes it with the last tag.
    """
    tagged = set(map(repository_of, image.tags))
    return (*(digest for digest in image.digests if repository_of(digest) not in tagged), *image.tags)


def _records_in_images(local: LocalEngine) -> list[str]:
    """Return the ids of the build cache records that are also image layers.

    Docker is asked once for a whole plan, since an older engine measures everything to answer.
    """
    if "records" not in local.memo:
        local.memo["records"] = []
        with suppress(EngineError):
            records = local.engine.build_records()
            local.memo["records"] = [record.id for record in records if record.shared]
    return cast("list[str]", local.memo["records"])


def _remove_image(engine: Engine, image: str, names: tuple[str, ...]) -> None:
    """Remove an image's names one by one, and put them back after a failure.

    Docker refuses to remove an image with several names unless forced, and forcing would ignore stopped
    containers.
    """
    removed = []
    try:
        for name in names[:-1]:
            engine.remove_image(name)
            removed.append(name)
        engine.remove_image(image)
    except BaseException:
        for tag in (name for name in removed if "@" not in name):
            with suppress(EngineError):
                Engine(engine.path, Work()).tag_image(image, tag)  # also after a Ctrl-C
        raise
