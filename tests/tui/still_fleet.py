"""Hosts whose answers never change, for pictures."""

from refcache import Fleet, HostError, HostStats, Trouble
from refcache.base.units import DAY, HOUR
from refcache.fleet.answers import HostDisk
from refcache.fleet.host_files import parse_hosts
from refcache_tui.hosts.board import Board

GB = 10**9
# For each host: how full its disk of 500 GB is, and the seconds until it is full.
HOSTS = {
    "runner-01": (0.52, None),
    "runner-02": (0.97, 9 * HOUR),
    "runner-03": (0.64, 40 * DAY),
    "runner-07": (0.94, 4 * DAY),
    "gitlab-01": (0.83, 12 * DAY),
    "gitlab-02": (0.41, None),
    "jenkins-01": (0.71, None),
    "mac-01": None,
}


class StillFleet(Fleet):
    def __init__(self, shares):
        super().__init__()
        self._shares = shares

    def stats(self, host, *args, **options):
        if not HOSTS[host.name]:
            raise HostError(Trouble.DOWN, "Connection timed out.", "Check that it is up.")
        fullness, full_in = HOSTS[host.name]
        used = int(500 * GB * fullness)
        sizes = {kind: int(used * share) for kind, share in self._shares.items()}
        disk = HostDisk("/", used, 500 * GB - used, sizes, full_in)
        return HostStats(
            version="0.4.0",
            path="/var/cache/refcache",
            disk_bytes=500 * GB,
            free_bytes=disk.free_bytes,
            size_bytes=sizes["mirror"],
            repositories=12,
            damaged=0,
            idle_workspace_bytes=0,
            unmeasured_workspaces=0,
            hit_rate=1 - fullness / 20,
            recent_failures=3 if fullness > 0.95 else 0,
            kinds={kind: (size, size * 2 // 3) for kind, size in sizes.items()},
            disks=(disk,),
        )


def still_board(shares):
    """`shares` has each kind's share of what a disk holds."""
    return Board(StillFleet(shares), parse_hosts("\n".join(HOSTS)), "hosts.ini")
