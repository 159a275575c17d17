"""Clusters a service's incidents, and lets people's verdicts on earlier ones answer for the later ones."""

from __future__ import annotations

from collections.abc import Collection

from cloudrel.detectors.adamas.clustering import Signature, cluster, covers
from cloudrel.verdict.tuning import tuned_threshold
from cloudrel.warehouse import incidents
from cloudrel.warehouse.database import Session


def recluster(session: Session, service: str, just_scored: Collection[str], may_tune: bool) -> None:
    """Only incidents that were just scored can become suppressed: a verdict counts from then on."""
    rows = incidents.with_signatures(session, service)
    signatures = [Signature.from_json(row.signature) for row in rows]
    dismissals: list[tuple[int, Signature]] = []
    confirmed: list[Signature] = []
    strengths: dict[str, list[float]] = {"confirmed": [], "dismissed": []}
    changes, bar = [], None
    for row, signature, founder in zip(rows, signatures, cluster(signatures), strict=True):
        suppressed_by, tuned = row.suppressed_by, row.tuned_threshold and bar and min(row.tuned_threshold, bar)
        if row.incident_id in just_scored:
            # What was confirmed at no more than this size shows that such an incident can be real.
            doubtful = any(covers(signature, earlier) for earlier in confirmed)
            suppressed_by = next(
                (given for given, earlier in dismissals if not doubtful and covers(earlier, signature)), None
            )
            tuned = bar
        found = (rows[founder].incident_id, suppressed_by, tuned)
        if found != (row.cluster_id, row.suppressed_by, row.tuned_threshold):
            changes.append((row.incident_id, *found))
        if row.verdict:
            dismissals += [(row.verdict_id, signature)] * (row.verdict == "dismissed")
            confirmed += [signature] * (row.verdict == "confirmed")
            strengths[row.verdict].append(row.strength)
            bar = tuned_threshold(strengths["confirmed"], strengths["dismissed"]) if may_tune else None
    incidents.set_clusters(session, changes)
