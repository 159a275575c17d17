"""Clusters a service's incidents, so that one verdict covers every repeat."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from cloudrel.detectors.adamas.clustering import Signature, cluster, covers
from cloudrel.warehouse import incidents
from cloudrel.warehouse.database import Session


def recluster(session: Session, service: str, just_scored: Collection[str]) -> None:
    """Only incidents that were just scored can become suppressed: a dismissal counts from then on."""
    rows = incidents.with_signatures(session, service)
    signatures = [Signature.from_json(row.signature) for row in rows]
    dismissals: dict[int, list[tuple[int, Signature]]] = defaultdict(list)
    changes = []
    for row, signature, founder in zip(rows, signatures, cluster(signatures), strict=True):
        cluster_id, suppressed_by = rows[founder].incident_id, row.suppressed_by
        if row.incident_id in just_scored:
            suppressed_by = next((given for given, earlier in dismissals[founder] if covers(earlier, signature)), None)
        if (cluster_id, suppressed_by) != (row.cluster_id, row.suppressed_by):
            changes.append((row.incident_id, cluster_id, suppressed_by))
        if row.verdict == "dismissed":
            dismissals[founder].append((row.verdict_id, signature))
    incidents.set_clusters(session, changes)
