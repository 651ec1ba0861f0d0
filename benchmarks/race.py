"""Timing both sides of a contest, one after the other."""

from concurrent.futures import Executor
from typing import NamedTuple

from benchmarks.agreement import Agreement
from benchmarks.contests import Contest
from benchmarks.ours import Target
from benchmarks.tasks import Route
from benchmarks.timing import measure

_TRIAL_FRAMES = 2000
_CONTENDING = 1.5  # a route this near the fastest in a short trial is timed in full


class Outcome(NamedTuple):
    contest: Contest
    seconds: float
    route: str  # the peer's fastest
    peer_seconds: float
    net_peer_seconds: float  # the least of any route, once its overhead is taken off
    agreement: Agreement


def race(contest: Contest, target: Target, peers: Executor, repeats: int) -> Outcome:
    routes, task = _contenders(contest, peers), contest.task(contest.workload)
    ours = measure(lambda each: contest.ours(each, target), task, repeats)
    theirs = {name: peers.submit(measure, routes[name], task, repeats).result() for name in routes}
    fastest = min(theirs, key=lambda name: theirs[name].seconds)
    net = min(each.seconds - each.overhead_seconds for each in theirs.values())
    agreements = {name: contest.compare(ours.result, theirs[name].result) for name in theirs}
    agreement = next((each for each in agreements.values() if not each.holds), agreements[fastest])
    return Outcome(contest, ours.seconds, fastest, theirs[fastest].seconds, net, agreement)


def _contenders(contest: Contest, peers: Executor) -> dict[str, Route]:
    if len(contest.peers) == 1:
        return contest.peers
    task = contest.task(contest.workload.sample(_TRIAL_FRAMES))
    seconds = {
        name: peers.submit(measure, route, task, 1).result().seconds
        for name, route in contest.peers.items()
    }
    limit = _CONTENDING * min(seconds.values())
    return {name: route for name, route in contest.peers.items() if seconds[name] <= limit}
