"""An overview in Prometheus's text format."""

from collections import Counter
from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from splitfit_coordinator.web.status.views import Overview
from splitfit_core.text import printable

CONTENT_TYPE = "text/plain; version=0.0.4"


def exposition(overview: Overview) -> bytes:
    # A new registry each time, so that a job's series end when the job does.
    registry = CollectorRegistry()

    def gauge(name: str, meaning: str, label: str, values: Mapping[str, float | None]) -> None:
        family = Gauge(f"splitfit_{name}", meaning, [label], registry=registry)
        for key, value in values.items():
            if value is not None:
                family.labels(printable(key)).set(value)

    sites = [site for site in overview.sites if site.role != "keeper"]
    for name, field, meaning in (
        ("site_connected", "connected", "1 if the site's agent is connected."),
        ("site_slow", "slow", "1 if a job has waited long for this connected site."),
        ("site_last_seen_timestamp_seconds", "last_seen", "When the site was last connected."),
    ):
        gauge(name, meaning, "site", {site.name: getattr(site, field) for site in sites})

    keepers = {site.name: site.connected for site in overview.sites if site.role != "site"}
    gauge("keeper_connected", "1 if the keeper is connected.", "keeper", keepers)
    for name, field, meaning in (
        ("fleet_enrolled_devices", "enrolled", "Devices in good standing."),
        ("fleet_live_devices", "live", "Enrolled devices that have not fallen silent."),
        ("fleet_up_to_date_devices", "up_to_date", "Devices that hold the published model."),
        ("fleet_token_uses_left", "uses_left", "How many more devices its tokens can enrol."),
    ):
        gauge(name, meaning, "fleet", {each.name: getattr(each, field) for each in overview.fleets})
    meaning, labels = "Devices that hold this job's model.", ["fleet", "job_id"]
    holding = Gauge("splitfit_fleet_model_devices", meaning, labels, registry=registry)
    for fleet in overview.fleets:
        for model in fleet.models:
            holding.labels(printable(fleet.name), model.job).set(model.devices)

    jobs = [job.status for job in overview.jobs if not job.status.ended]
    stages = Counter[str](job.stage for job in jobs)
    counts = {key: stages[key] for key in ("queued", "running", "waiting")}
    gauge("open_jobs", "Jobs that have not ended.", "stage", counts)
    gauge("job_round", "The round that is open.", "job_id", {job.id: job.round for job in jobs})
    awaited = {job.id: len(job.waiting_for) for job in jobs}
    gauge("job_awaited_sites", "Sites that have yet to answer.", "job_id", awaited)
    for field, meaning in (
        ("answered", "Devices that have answered the open sweep."),
        ("needed", "Answers that will close the open sweep."),
    ):
        sweeps = {job.id: getattr(job, field) for job in jobs if job.fleet}
        gauge(f"job_{field}_devices", meaning, "job_id", sweeps)
    held_up = {job.id: bool(job.held_up) for job in jobs if job.fleet}
    gauge("job_held_up", "1 if the open sweep cannot close for now.", "job_id", held_up)

    latest = {job.status.id: job.latest for job in overview.jobs if job.latest is not None}
    for field in ("gap", "primal_residual", "dual_residual"):
        values = {id: getattr(progress, field) for id, progress in latest.items()}
        gauge(f"job_{field}", f"The latest {field.replace('_', ' ')}.", "job_id", values)
    return generate_latest(registry)
