"""Podman speaks Docker's API, with some differences. These functions turn its answers into Docker's."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

from refcache.base.lean_typing import Any
from refcache.base.units import DAY
from refcache.docker.objects import Event, Image, ImageDetails, Volume, listed_form

# How far back to ask for events. Podman's log has no size limit, and each request reads it whole.
EVENT_SECONDS = 3 * DAY


def as_dockers_events(events: Sequence[Event], list_images: Callable[[], list[Image]]) -> list[Event]:
    # Older versions log a pull with only the name that was typed.
    lacks_ids = any(
        event.type == "image" and event.action == "pull" and not event.subject for event in events
    )
    return sorted(_translated(events, list_images() if lacks_ids else []), key=lambda event: event.time)


def _translated(events: Sequence[Event], images: Sequence[Image]) -> Iterator[Event]:
    for event in events:
        if event.type == "volume":
            yield event._replace(subject=event.subject or event.name)
        elif event.type != "image":
            yield event
        elif event.action in ("pull", "push"):
            # Podman may log a pull or push for an image that no registry has, so count it only as a use.
            used = [_with_prefix(event.subject)] if event.subject else _called(event.name, images)
            yield from (event._replace(action="create", subject=image) for image in used)
        elif event.action == "build":
            yield event._replace(action="create", subject=_with_prefix(event.subject or event.name))
        else:
            yield event._replace(subject=_with_prefix(event.subject))


def _with_prefix(image: str) -> str:
    return f"sha256:{image}" if re.fullmatch("[0-9a-f]{64}", image) else image


def _called(name: str, images: Sequence[Image]) -> list[str]:
    """Return the ids of the images that `name` may mean.

    A short name may stand for an image of any registry, so every image whose name ends in it matches.
    """
    ending = f"/{listed_form(name)}"
    return [
        image.id
        for image in images
        if any(f"/{known}".endswith(ending) for known in (*image.tags, *image.digests))
    ]


def volume_usage(volume: Any) -> tuple[str, Any]:
    """Return a volume's name and usage from Podman's disk usage report.

    That report has nothing else. The other fields come from the list of volumes.
    """
    return volume["Name"], volume.get("UsageData")


def volumes(listing: Any, usage: Mapping[str, Any]) -> list[Volume]:
    listed = listing.get("Volumes") or ()
    return [Volume.read(volume | {"UsageData": usage.get(volume["Name"])}) for volume in listed]


def digests_and_layers(details: Any) -> tuple[list[str], tuple[str, ...]]:
    return list(map(str, details.get("RepoDigests") or ())), ImageDetails.read(details).layers


def has_fetched_a_manifest(refusal: str) -> bool:
    """Whether Podman's error shows that the registry has the image.

    We can only ask for a list of manifests. If the registry sends a single manifest, Podman fails with this
    message.
    """
    return "parsing manifest blob" in refusal
