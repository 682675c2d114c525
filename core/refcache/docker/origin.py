"""Whether an image comes back by itself once it is removed."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable

from refcache.docker.engine import Engine
from refcache.docker.image_history import ImageNote
from refcache.docker.objects import Image, ImageDetails, Info, repository_of

_ASKING_SECONDS = 5.0  # for all images together
_ANSWER_LASTS = 600.0

_answers: dict[tuple[str, str], tuple[bool, float]] = {}


class Origins:
    def __init__(self, engine: Engine, info: Info, images: Iterable[Image]) -> None:
        self._engine = engine
        # Only the classic store gives a digest just to what was pulled or pushed.
        self._digests_are_proof = not (info.uses_containerd or engine.is_podman)
        self._images = list(images)
        self._seconds_left = _ASKING_SECONDS

    def only_here(self, image: Image, details: ImageDetails, note: ImageNote) -> str | None:
        """A tag that no pull is known to bring back, and that no later build has replaced."""
        known = set(map(repository_of, image.digests)) if self._digests_are_proof else note.repositories
        for tag in image.tags:
            repository = repository_of(tag)
            replaced = tag in note.job_tags and self._has_newer(image, repository)
            # The engine's own record leaves out a registry's port.
            recorded = re.sub(r":\d+/", "/", repository) in details.repositories
            if not (repository in known or recorded or replaced or self._registry_has(image, repository)):
                return tag
        return None

    def _has_newer(self, image: Image, repository: str) -> bool:
        newer = (other for other in self._images if other.created > image.created)
        return any(repository_of(tag) == repository for other in newer for tag in other.tags)

    def _registry_has(self, image: Image, repository: str) -> bool:
        # Docker Hub would count each question as a pull, against the limit that jobs need.
        if self._digests_are_proof or not _names_a_registry(repository):
            return False
        question = (self._engine.path, f"{repository}@{image.id}")
        answer, expires = _answers.get(question, (False, 0))
        began = time.monotonic()
        if began < expires:
            return answer
        if self._seconds_left <= 0:
            return False
        answer = self._engine.registry_has(question[1], self._seconds_left)
        self._seconds_left -= time.monotonic() - began
        _answers[question] = answer, began + _ANSWER_LASTS
        return answer


def _names_a_registry(repository: str) -> bool:
    first, slash, _ = repository.partition("/")
    return bool(slash) and ("." in first or ":" in first or first == "localhost")
