"""Short lists of queries for the usual exporters."""

from typing import NamedTuple


class Preset(NamedTuple):
    queries: dict[str, str]
    service: str = "job"
    component: tuple[str, ...] = ("instance",)


def rate(metric: str, matchers: str = "", combine: str = "sum", by: str = "$labels") -> str:
    return f"{combine} by ({by}) (rate({metric}{{$service{matchers}}}[$range]))"


def gauge(metric: str, matchers: str = "", combine: str = "sum") -> str:
    return f"{combine} by ($labels) ({metric}{{$service{matchers}}})"


def quantile(share: float, histogram: str) -> str:
    return f"histogram_quantile({share}, {rate(f'{histogram}_bucket', by='$labels, le')})"


_DISKS = ',fstype!~"tmpfs|ramfs|squashfs|overlay|nsfs|fuse.*"'
_CARDS = ',device!~"lo|veth.*|docker.*|br-.*|cali.*|cni.*|flannel.*|lxc.*"'
_NODE = {
    "node_cpu_percent": "100 - 100 * " + rate("node_cpu_seconds_total", ',mode="idle"', "avg"),
    "node_iowait_percent": "100 * " + rate("node_cpu_seconds_total", ',mode="iowait"', "avg"),
    "node_load": gauge("node_load1", combine="avg"),
    "node_memory_percent": (
        f"100 - 100 * {gauge('node_memory_MemAvailable_bytes')} / {gauge('node_memory_MemTotal_bytes')}"
    ),
    "node_disk_used_percent": (
        f"100 - 100 * min by ($labels, mountpoint) (node_filesystem_avail_bytes{{$service{_DISKS}}}"
        f" / node_filesystem_size_bytes{{$service{_DISKS}}})"
    ),
    "node_disk_busy_percent": "100 * " + rate("node_disk_io_time_seconds_total", combine="max"),
    "node_received_bytes_per_second": rate("node_network_receive_bytes_total", _CARDS),
    "node_sent_bytes_per_second": rate("node_network_transmit_bytes_total", _CARDS),
}

_CONTAINERS = ',image!=""'  # The series without an image are sums over a pod or a node.
_CADVISOR = {
    "container_cpu_cores": rate("container_cpu_usage_seconds_total", _CONTAINERS),
    "container_throttled_percent": (
        f"100 * {rate('container_cpu_cfs_throttled_periods_total', _CONTAINERS)}"
        f" / {rate('container_cpu_cfs_periods_total', _CONTAINERS)}"
    ),
    "container_memory_bytes": gauge("container_memory_working_set_bytes", _CONTAINERS),
    "container_received_bytes_per_second": rate("container_network_receive_bytes_total", _CONTAINERS),
    "container_sent_bytes_per_second": rate("container_network_transmit_bytes_total", _CONTAINERS),
}

# As OpenTelemetry, Micrometer and most hand-written exporters name them. For each component the first that exists wins.
_HISTOGRAMS = ("http_server_request_duration_seconds", "http_server_requests_seconds", "http_request_duration_seconds")
_COUNTERS = {  # with the labels that may hold the status
    "http_server_request_duration_seconds_count": ("http_response_status_code",),
    "http_server_requests_seconds_count": ("status",),
    "http_requests_total": ("code", "status", "status_code"),
    "http_request_duration_seconds_count": ("code", "status", "status_code"),
}
_ALL = " or ".join(map(rate, _COUNTERS))
_FAILED = " or ".join(rate(name, f',{label}=~"5.."') for name, labels in _COUNTERS.items() for label in labels)
_REQUESTS = {
    "http_requests_per_second": _ALL,
    # Until the first error there is no series of errors, which means none and not unknown.
    "http_errors_per_second": f"{_FAILED} or 0 * ({_ALL})",
    **{
        f"http_latency_p{percent}_seconds": " or ".join(quantile(percent / 100, name) for name in _HISTOGRAMS)
        for percent in (50, 95)
    },
}

PRESETS = {
    "node": Preset(_NODE),
    "cadvisor": Preset(_CADVISOR, "namespace", ("pod",)),
    "requests": Preset(_REQUESTS),
}
