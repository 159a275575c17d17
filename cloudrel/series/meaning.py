"""What a metric's name says about it. These are hints: values decide where they can, and settings overrule."""

from __future__ import annotations

import re
from functools import lru_cache

# Names often run words together, so these may stand inside one. They must not match "transferred" or "members".
_ERROR, _MEMORY = r"\berr|err(or|s?\b)", r"mem(?!ber|cache)"
_FAILURE = rf"{_ERROR}|fail|timeout|5xx"
_LATENCY = r"latenc|duration|resp(onse)? ?time"

_TRAFFIC = re.compile(r"\b(requests?|reqs?|calls|queries|invocations|[rqt]ps|throughput|traffic)\b")
_NOT_TRAFFIC = re.compile(
    rf"{_FAILURE}|[45](xx|\d\d)|latency|duration|time|seconds|\bms\b|slow|size|drop|reject|pending|queue|wait|active"
    rf"|flight|success|cpu|{_MEMORY}"
)
_OUTCOME = re.compile(rf"{_FAILURE}|success|availability")
_FELT = re.compile(rf"{_OUTCOME.pattern}|{_LATENCY}|\borders")
_FREE = re.compile(r"\b(free|avail|available|remaining|left|idle|headroom)\b")
_BETTER_HIGH = re.compile(r"success|availability|\b(hits?|uptime|orders|sales|revenue|signups|users|healthy|ready)\b")
_BETTER_LOW = re.compile(
    rf"{_LATENCY}|{_FAILURE}|cpu|{_MEMORY}|heap|queue|wait|retr[iy]|drop|throttl"
    r"|\b(lag|delay|rss|used|usage|miss(es)?|nulls?|cost|p\d\d)\b"
)
_LEVEL = re.compile(
    r"%|\b(pct|percent|used|size)\b|\b(disk|fs|storage|volume|mem|memory) usage|\b(mem|memory|heap|rss)( bytes| .i?b)?$"
)
_FREED_BY_A_RESTART = re.compile(
    rf"{_MEMORY}|heap|\b(rss|fds|descriptors|handles|threads|goroutines|connections|sockets)\b"
)


@lru_cache(maxsize=4096)
def words(metric: str) -> str:
    """`MemFree_bytes` as `mem free bytes`."""
    return " ".join(re.findall(r"[a-z0-9]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", metric).lower()))


def is_traffic(metric: str) -> bool:
    """A rate of requests. Load travels from caller to callee, against every other symptom."""
    return bool(_TRAFFIC.search(words(metric))) and not _NOT_TRAFFIC.search(words(metric))


def is_felt(metric: str) -> bool:
    """Something that the service's users notice."""
    return bool(_FELT.search(words(metric)))


def is_failure(metric: str) -> bool:
    """Requests that fail, or their opposite."""
    return bool(_OUTCOME.search(words(metric)))


def is_free(metric: str) -> bool:
    """What is left of a resource."""
    return bool(_FREE.search(words(metric)))


def is_level(metric: str) -> bool:
    """How full something is. It may only ever grow, and is still no counter."""
    return bool(_LEVEL.search(words(metric)))


def can_leak(metric: str) -> bool:
    return bool(_FREED_BY_A_RESTART.search(words(metric))) and not is_free(metric)


def worse_way(metric: str) -> int:
    """1 if a rise is a change for the worse, -1 if a fall is, and 0 if the name does not say."""
    if is_free(metric) or is_traffic(metric):
        return -1
    return 1 if _BETTER_LOW.search(words(metric)) else -1 if _BETTER_HIGH.search(words(metric)) else 0
