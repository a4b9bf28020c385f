"""The limits that Linux's control groups, and so containers, set on this process."""

import math
import sys
from collections.abc import Iterator

_ROOT = "/sys/fs/cgroup"
_MEMBERSHIP = "/proc/self/cgroup"


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""


def _numbers(path: str) -> list[int]:
    """A file's positive numbers. "max" and -1, which mean no limit, are left out."""
    return [int(word) for word in _read(path).split() if word.isdecimal() and int(word)]


def _folders(controller: str) -> Iterator[tuple[int, str]]:
    """The version and folder of this process's group, and of each group above it.

    All their limits apply. A container may see its own group at the top, under no name.
    """
    if sys.platform != "linux":
        return
    groups = {1: "", 2: ""}
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controller in controllers.split(","):
            groups[1] = group
        elif not controllers:
            groups[2] = group
    for version, top in ((1, f"{_ROOT}/{controller}"), (2, _ROOT)):
        names = [name for name in groups[version].split("/") if name]
        for depth in range(1 if ".." in names else len(names) + 1):  # ".." leads out of sight
            yield version, "/".join([top, *names[:depth]])


def cpu_quota() -> float:
    """How many cores' worth of time this process may use, or infinity."""
    quotas = [math.inf]
    for version, folder in _folders("cpu"):
        if version == 2:
            shares = _numbers(f"{folder}/cpu.max")
        elif shares := _numbers(f"{folder}/cpu.cfs_quota_us"):
            shares += _numbers(f"{folder}/cpu.cfs_period_us")
        if len(shares) == 2:
            quotas.append(shares[0] / shares[1])
    return min(quotas)


def memory_limit() -> float:
    """The bytes past which this process is killed or held back, or infinity."""
    limits: list[float] = [math.inf]
    for version, folder in _folders("memory"):
        for name in ("max", "high") if version == 2 else ("limit_in_bytes",):
            limits += _numbers(f"{folder}/memory.{name}")
    return min(limits)
