"""What Docker forgets about images: their last use, the registries that have them, and which ones jobs built.

The engine remembers only its latest events, so we update and save this history as each job ends.
"""

from __future__ import annotations

import re
import time
from collections.abc import Mapping, Sequence

from refcache.base.lean_typing import Any, NamedTuple
from refcache.docker.engine import Engine
from refcache.docker.objects import Event, Image, listed_form, repository_of

# The engine keeps its last 256 events. An answer with 240 or more may be a full log, since a few more events
# may have arrived after the time that we ask about.
_EVENTS_OF_A_FULL_LOG = 240
_USES = ("pull", "push", "tag", "create", "import", "load", "save")
_UNDATED_BEFORE = 600_000_000  # Jib and Nix date every image 1970, and buildpacks 1980


class ImageNote(NamedTuple):
    last_used: float = 0
    repositories: frozenset[str] = frozenset()  # those that we saw it pulled from or pushed to
    job_tags: frozenset[str] = frozenset()  # the tags that a job gave it, if a job built it
    job_ended: float = 0  # when the latest job that built it ended
    registry_tags: frozenset[str] = frozenset()  # the tags that we saw pulled or pushed
    local_tags: frozenset[str] = frozenset()  # the tags given on this machine, and not pushed since


class ImageList:
    """The engine's images, listed again only if the events show that one may have been added.

    Listing is slow in containerd's store.
    """

    def __init__(self) -> None:
        self._images: list[Image] = []
        self._time = 0.0

    def at(self, now: float, events: Sequence[Event], engine: Engine) -> list[Image]:
        news = [event for event in events if event.time > self._time]
        changes = {event.action for event in news if event.type == "image"}
        if self._time and len(news) < _EVENTS_OF_A_FULL_LOG and changes <= {"untag", "delete"}:
            gone = {event.subject for event in news if event.action == "delete"}
            self._images = [image for image in self._images if image.id not in gone]
        else:
            self._images = engine.images()
        self._time = now
        return self._images


class ImageHistory(NamedTuple):
    notes: Mapping[str, ImageNote]  # by id
    until: float = 0
    complete_since: float = 0  # events before this may have been missed

    @classmethod
    def from_record(cls, record: Any) -> ImageHistory:
        """Read a saved history.

        A damaged record counts as empty, which makes us keep more images, not fewer.
        """
        try:
            notes = {
                image: ImageNote(_past(used), frozenset(map(str, sources)), frozenset(map(str, tags)))
                for image, (used, sources, tags) in record["images"].items()
            }
            # These are under a key of their own, so that release 0.3 can still read `images`.
            for image, (ended, *tags) in record.get("tags", {}).items():
                pulled, local = (frozenset(map(str, names)) for names in tags)
                notes[image] = notes[image]._replace(
                    job_ended=_past(ended), registry_tags=pulled, local_tags=local
                )
            return cls(notes, _past(record["until"]), _past(record["complete_since"]))
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
            return cls({})

    def to_record(self) -> dict[str, Any]:
        images = {
            image: [note.last_used, sorted(note.repositories), sorted(note.job_tags)]
            for image, note in self.notes.items()
        }
        tags = {
            image: [note.job_ended, sorted(note.registry_tags), sorted(note.local_tags)]
            for image, note in self.notes.items()
        }
        return {"until": self.until, "complete_since": self.complete_since, "images": images, "tags": tags}

    def joined_with(self, other: ImageHistory) -> ImageHistory:
        older, newer = sorted((self, other), key=lambda history: history.until)
        notes = dict(newer.notes)
        for image in notes.keys() & older.notes.keys():
            one, two = notes[image], older.notes[image]
            sources, tags = one.repositories | two.repositories, one.job_tags | two.job_tags
            pulled = (one.registry_tags | two.registry_tags) - one.local_tags
            local = (one.local_tags | two.local_tags) - pulled
            used, ended = max(one.last_used, two.last_used), max(one.job_ended, two.job_ended)
            notes[image] = ImageNote(used, sources, tags, ended, pulled, local)
        return newer._replace(notes=notes)

    def brought_up_to_date(
        self, engine: Engine, listed: ImageList, job_started: float | None = None
    ) -> tuple[ImageHistory, list[Image]]:
        """The history with the latest events added, and the current images.

        If a job is ending, `job_started` is when it began.
        """
        now = time.time()
        # Read the events before the list. Each event's image is then in the list, unless it has been removed.
        events = engine.events(now)
        images = listed.at(now, events, engine)
        missed = len(events) >= _EVENTS_OF_A_FULL_LOG and events[0].time > self.until
        complete_since = events[0].time if missed else self.complete_since
        # An image that wasn't there last time has arrived since then, even if the engine has forgotten its
        # event.
        newcomer = ImageNote(max(self.until, complete_since) if self.until else 0)
        notes = {image.id: self.notes.get(image.id, newcomer) for image in images}
        names = ImageNames(images)
        for event in events:
            if event.time > self.until and (image := names.find(_image_used_by(event))):
                note = notes[image]._replace(last_used=max(notes[image].last_used, event.time))
                notes[image] = _with_transfer(_with_tag(note, event), image, event, engine)
        if job_started is not None:
            tagging = [
                event for event in events if event.action in ("tag", "load") and event.time >= job_started
            ]
            for each in images:
                notes[each.id] = _with_job_tags(
                    notes[each.id],
                    each,
                    (job_started, now),
                    tagging,
                    engine,
                    is_new=bool(self.until) and each.id not in self.notes,
                )
        return ImageHistory(notes, now, complete_since), images


class ImageNames:
    """Finds an image's id by whatever people and events call it."""

    def __init__(self, images: Sequence[Image]) -> None:
        self._ids = {name: image.id for image in images for name in (image.id, *image.tags, *image.digests)}

    def find(self, reference: str) -> str | None:
        if found := self._ids.get(reference) or self._ids.get(listed_form(reference)):
            return found
        if start := re.fullmatch(r"(?:sha256:)?([0-9a-f]+)", reference):
            return next((image for image in self._ids.values() if image.startswith(start[1], 7)), None)
        return None


def _image_used_by(event: Event) -> str:
    if event.type == "container":
        return event.image
    return event.subject if event.type == "image" and event.action in _USES else ""


def _with_tag(note: ImageNote, event: Event) -> ImageNote:
    if event.type == "image" and event.action in ("pull", "push"):
        tag = {listed_form(event.subject)}
        return note._replace(registry_tags=note.registry_tags | tag, local_tags=note.local_tags - tag)
    if event.type == "image" and event.action == "tag":
        tag = {listed_form(event.name)}
        return note._replace(registry_tags=note.registry_tags - tag, local_tags=note.local_tags | tag)
    return note


def _with_transfer(note: ImageNote, image: str, event: Event, engine: Engine) -> ImageNote:
    repository = repository_of(event.subject)
    if event.type != "image" or event.action not in ("pull", "push") or repository in note.repositories:
        return note
    # The event has only a name. Check that the name wasn't given to this image after the event.
    if (details := engine.image_details(image)) and 0 < details.tagged <= event.time:
        return note._replace(repositories=note.repositories | {repository})
    return note


def _with_job_tags(
    note: ImageNote,
    image: Image,
    job: tuple[float, float],
    tagging: Sequence[Event],
    engine: Engine,
    *,
    is_new: bool,
) -> ImageNote:
    """Record the tags of an image that the ending job built.

    `job` is that job's start and end. `is_new` says that the image wasn't there when the previous job ended.
    """
    started, ended = job
    events = [event for event in tagging if event.subject == image.id]
    if note.job_tags:
        # A build that changes nothing gives an old image one more name.
        given = {listed_form(event.name) for event in events if event.action == "tag"}
        tags = (note.job_tags | given).intersection(image.tags)
        return note._replace(job_tags=tags, job_ended=ended if events else note.job_ended)
    if image.created < _UNDATED_BEFORE:
        is_built = any(event.action == "load" for event in events) or (bool(events) and is_new)
    else:
        recent = image.tags and image.created >= int(started) and engine.image_details(image.id)
        is_built = bool(recent and started <= recent.created <= time.time())
    return note._replace(job_tags=frozenset(image.tags), job_ended=ended) if is_built else note


def _past(value: Any) -> float:
    moment = float(value)
    return min(moment, time.time()) if moment > 0 else 0
