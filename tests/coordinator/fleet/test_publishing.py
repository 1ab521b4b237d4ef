import hashlib
import time
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

from splitfit_coordinator.fleet.attendance import Attendance
from splitfit_coordinator.fleet.publishing import Publishing
from splitfit_coordinator.jobs.fleet_roster import MOST_MODELS_LISTED, FleetRoster
from splitfit_coordinator.membership.authority import Authority
from splitfit_coordinator.web.pages.rendering import render
from splitfit_coordinator.web.status.metrics import exposition
from splitfit_coordinator.web.status.views import Overview
from splitfit_core.errors import InputError
from splitfit_core.results.model import ModelResult
from splitfit_core.results.network import NetworkResult
from splitfit_proto.transport import limits
from splitfit_proto.transport.tokens import Token

SAMPLE = Path(__file__).parents[2] / "front" / "formats" / "1" / "logistic.json"
MODEL = ModelResult.from_bytes(SAMPLE.read_bytes())


def model(intercept=0.0, sites=3):
    fit = replace(MODEL.fit, sites=sites, site_names=tuple(f"f-{n:016x}" for n in range(sites)))
    return replace(MODEL, intercept=intercept, fit=fit).to_bytes()


@pytest.fixture
def publishing(tmp_path):
    with closing(Publishing(tmp_path)) as opened:
        yield opened


def test_a_rollback_outlasts_a_restart_and_touches_no_other_fleet(publishing, tmp_path):
    for fleet, job in [("f", 1), ("g", 2), ("f", 2), ("f", 1)]:
        publishing.publish(fleet, f"job{job}", model(job), "ann")
    with closing(Publishing(tmp_path)) as again:
        first = again.published("f")
        assert (first.job, first.data) == ("job1", model(1))
        assert first.digest == hashlib.sha256(model(1)).hexdigest()
        assert (again.published("g").data, again.published("h")) == (model(2), None)


def test_what_a_device_is_sent_does_not_grow_with_the_fleet(publishing):
    publishing.publish("f", "job", model(sites=10_000), "ann")
    sent = publishing.published("f").data
    assert len(sent) < len(model(sites=3))
    received = ModelResult.from_bytes(sent)
    assert (received.coefficients, received.fit.sites) == (MODEL.coefficients, 10_000)


def test_a_model_that_is_too_large_leaves_the_last_one_published(publishing, monkeypatch):
    publishing.publish("f", "small", model(), "ann")
    monkeypatch.setattr(limits, "MAX_PUBLISHED_BYTES", len(model()))
    with pytest.raises(InputError, match="MAX_PUBLISHED_BYTES"):
        publishing.publish("f", "large", model(sites=50), "ann")
    assert publishing.published("f").job == "small"


def test_a_large_fleet_with_many_models_is_summed_up_in_a_few_lines(publishing, tmp_path):
    with closing(Authority(tmp_path)) as authority:
        authority.advertise("127.0.0.1:1")
        guest = Token.from_text(authority.invite_fleet("f", 2_500)).holder
        names = [f"f-{n:016x}" for n in range(2_002)]
        with authority._database.transaction():
            for name in names:
                authority.fleets.enter(guest, name, name, 2.0**40)
        authority.revoke(names[-1])
        for job in range(21):
            publishing.publish("f", f"job{job}", model(job), "ann")
        *earlier, latest = publishing.jobs("f")
        with closing(Attendance(tmp_path, authority.fleets.enrolled, time.time())) as attendance:
            for n, name in enumerate([*names[:2_000], names[-1]]):
                digest = earlier[n % 20] if n % 2_000 else latest
                attendance.arrive("f", name, time.time(), digest, stays=False)
            [fleet] = FleetRoster(authority, publishing, attendance).statuses()

    assert (fleet.enrolled, fleet.live, fleet.revoked, fleet.uses_left) == (2_001, 2_000, 1, 498)
    held = {each.job: each.devices for each in fleet.models}
    assert (held["job20"], held["(none)"], sum(held.values())) == (1, 1, 2_001)
    assert len(held) == MOST_MODELS_LISTED + 3
    page = render("overview.html", sites=[], jobs=[], fleets=[fleet])
    measured = exposition(Overview([], [], [fleet])).decode()
    assert "2,000 of 2,001" in page
    assert "job20</a> (published): 1<" in page
    assert 'splitfit_fleet_live_devices{fleet="f"} 2000.0' in measured
    assert 'splitfit_fleet_model_devices{fleet="f",job_id="job20"} 1.0' in measured
    assert len(page) + len(measured) < 8_000


def network(sites):
    stored = NetworkResult.from_bytes(SAMPLE.with_name("network.safetensors").read_bytes())
    names = tuple(f"f-{n:016x}" for n in range(sites))
    return replace(stored, fit=replace(stored.fit, sites=sites, site_names=names)).to_bytes()


def test_a_network_outlasts_a_restart_and_its_file_goes_when_it_is_replaced(publishing, tmp_path):
    publishing.publish("f", "job1", data := network(3), "ann")
    with closing(Publishing(tmp_path)) as again:
        under_way = again.published("f")
        assert under_way.digest == hashlib.sha256(data).hexdigest()
        again.publish("f", "job2", model(), "ann")
        assert not list((tmp_path / "published").iterdir())
        assert under_way.data[:] == data


def test_a_network_whose_file_is_lost_is_not_delivered_until_published_again(publishing, tmp_path):
    publishing.publish("f", "job1", network(3), "ann")
    (tmp_path / "published" / publishing.published("f").digest).unlink()
    with closing(Publishing(tmp_path)) as again:
        assert again.published("f") is None
        again.publish("f", "job1", network(3), "ann")
        assert again.published("f").job == "job1"


def test_a_network_goes_without_a_large_fleets_names_and_has_a_limit(publishing, monkeypatch):
    publishing.publish("f", "job1", network(101), "ann")
    fit = NetworkResult.from_bytes(publishing.published("f").data[:]).fit
    assert (fit.sites, fit.site_names) == (101, ())
    monkeypatch.setattr(limits, "MAX_PUBLISHED_NETWORK_BYTES", 100)
    with pytest.raises(InputError, match="MAX_PUBLISHED_NETWORK_BYTES"):
        publishing.publish("f", "job2", network(3), "ann")
