"""The forecast of the wait, on a clock that the test moves."""

import pytest

from app.core.runtime import clock
from app.core.runtime.progress import Watch
from app.core.runtime.wait import Wait
from tests.support import ENDLESS, TINY, job_when, submit


@pytest.fixture
def now(monkeypatch):
    moment = [0.0]
    monkeypatch.setattr(clock, "monotonic", lambda: moment[0])
    return moment


def test_the_forecast_follows_the_measured_pace(now):
    wait = Wait()
    assert wait.seconds is None
    wait.expect(100)
    now[0] = 10
    assert wait.seconds == pytest.approx(90)
    now[0] = 75
    wait.advance(25)
    assert wait.seconds == pytest.approx(225, rel=0.01)
    now[0] = 1000
    assert wait.seconds > 100


def test_later_rounds_and_the_time_limit_count(now):
    watch = Watch(lambda: None)
    watch.wait.next_round(3)
    now[0] = 10
    watch.wait.next_round(2)
    assert (watch.progress().fraction, watch.progress().seconds_remaining) == (0.25, 30)
    watch.deadline = 20
    assert (watch.progress().fraction, watch.progress().seconds_remaining) == (0.5, 10)


def test_one_long_round_does_not_lengthen_those_after_it(now):
    wait = Wait()
    now[0] = 4
    wait.next_round(3, earlier=2)
    wait.expect(100)
    assert wait.seconds == pytest.approx(106)


def test_a_job_reports_it(client):
    id = submit(client, ENDLESS)
    progress = job_when(client, id, lambda job: job["progress"]["seconds_remaining"])["progress"]
    client.delete(f"/v1/jobs/{id}")
    assert 0 <= progress["fraction"] < 1
    progress = job_when(client, submit(client, TINY), "succeeded")["progress"]
    assert (progress["fraction"], progress["seconds_remaining"]) == (1, 0)
