"""Whether a removed image can be pulled again, or may exist only on this machine."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable, Mapping

from refcache.docker.engine import Engine
from refcache.docker.image_history import ImageNote
from refcache.docker.objects import Image, ImageDetails, Info, repository_of

_ASKING_SECONDS = 5.0  # for all images together
_ANSWER_LASTS = 600.0
_BUILT_HERE_SECONDS = 3600  # an image that was tagged this soon after it was created was built here
# GitHub's runner builds a Dockerfile action under a new random name for each job.
_ACTIONS_IMAGE = "[0-9a-f]{6}:[0-9a-f]{32}"
# What changes from build to build in a tag: a commit, a version, or a number that stands alone.
_SERIAL = r"(?<![a-z0-9.])(?:[0-9a-f]{7,}|v?\d+(?:\.\d+){2,}|v?\d+)(?![a-z0-9.])"

_answers: dict[tuple[str, str], tuple[bool | None, float]] = {}


class Origins:
    def __init__(
        self, engine: Engine, info: Info, images: Iterable[Image], notes: Mapping[str, ImageNote]
    ) -> None:
        self._engine = engine
        # In Docker's classic store, only an image that was pulled or pushed has a digest. In the others,
        # every image has one.
        self._digests_are_proof = not (info.uses_containerd or engine.is_podman)
        self._images, self._notes = list(images), notes
        self._seconds_left = _ASKING_SECONDS

    def only_here(self, image: Image, details: ImageDetails) -> str | None:
        """A tag of the image that may exist only here: no registry is known to have it, and no
        later build has replaced it.
        """
        for tag in image.tags:
            is_spare = re.fullmatch(_ACTIONS_IMAGE, tag) or self._is_replaced(image, tag)
            if not (
                is_spare or (self._has_source(image, details, tag) and self._can_pull(image, details, tag))
            ):
                return tag
        return None

    def _is_replaced(self, image: Image, tag: str) -> bool:
        """Whether a later build has replaced this tag.

        `app:41` replaces an earlier job's `app:40`, but `ci:py311` and `ci:py312` are different images.
        """
        note = self._notes[image.id]
        if tag not in note.job_tags:
            return False
        series = _series(tag)
        return any(
            max(other.created, self._notes[other.id].job_ended) > max(image.created, note.job_ended)
            for other in self._images
            if series in map(_series, other.tags)
        )

    def _has_source(self, image: Image, details: ImageDetails, tag: str) -> bool:
        """Whether the tag's repository has this image, under any tag."""
        repository, note = repository_of(tag), self._notes[image.id]
        known = set(map(repository_of, image.digests)) if self._digests_are_proof else note.repositories
        # The engine's own record leaves out a registry's port.
        if repository in known or re.sub(r":\d+/", "/", repository) in details.repositories:
            return True
        return not self._digests_are_proof and bool(self._registry_has(f"{repository}@{image.id}"))

    def _can_pull(self, image: Image, details: ImageDetails, tag: str) -> bool:
        """Whether the repository has this exact tag. `docker tag` can give a pulled image any other tag."""
        note = self._notes[image.id]
        if tag in note.registry_tags or (self._digests_are_proof and not details.tagged):
            return True
        if (answer := self._registry_has(tag)) is not None:
            return answer
        # The registry didn't say. If the image has only one tag in this repository, assume that it was pulled
        # or pushed under that tag.
        is_alone = sum(repository_of(other) == repository_of(tag) for other in image.tags) == 1
        was_renamed = self._digests_are_proof and details.tagged - details.created > _BUILT_HERE_SECONDS
        return is_alone and tag not in note.local_tags and not was_renamed

    def _registry_has(self, reference: str) -> bool | None:
        # Docker Hub would count each question as a pull, against the limit that jobs need.
        if not _names_a_registry(repository_of(reference)):
            return None
        question = (self._engine.path, reference)
        answer, expires = _answers.get(question, (None, 0))
        began = time.monotonic()
        if began < expires:
            return answer
        if self._seconds_left <= 0:
            return None
        answer = self._engine.registry_has(question[1], self._seconds_left)
        self._seconds_left -= time.monotonic() - began
        _answers[question] = answer, began + _ANSWER_LASTS
        return answer


def _series(tag: str) -> tuple[str, str]:
    return repository_of(tag), re.sub(_SERIAL, "#", tag.rpartition(":")[2].lower())


def _names_a_registry(repository: str) -> bool:
    first, slash, _ = repository.partition("/")
    return bool(slash) and ("." in first or ":" in first or first == "localhost")
