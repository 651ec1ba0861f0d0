from functools import partial

from benchmarks import agreement, ours
from benchmarks.tasks import FeatureTask
from benchmarks.timing import solve
from benchmarks.workload import ALIGNMENT_BEAMS, load_speech
from tests.devices.round_trips import RoundTrips


def test_the_benchmarks_tasks_run_on_the_device_and_agree_with_the_cpu(device, tiny_run):
    speech = load_speech(tiny_run)
    work, paths = speech.workload, partial(agreement.compare_paths, pruned_share=0.1)
    aligned = partial(paths, graphs=work.training_graphs)
    decoded = partial(paths, graphs=[work.hclg] * len(work.features))
    for route, task, compare in [
        (ours.mfcc, FeatureTask(speech.waveforms, speech.sample_rate), agreement.compare_features),
        (ours.score, work.scoring(), agreement.compare_scores),
        (ours.accumulate, work.statistics(), agreement.compare_moments),
        (ours.align, work.alignment(ALIGNMENT_BEAMS._replace(beam=100.0)), aligned),
        (ours.decode, work.decoding(speech.beams, scored=True), decoded),
    ]:
        with RoundTrips() as trips:
            found = solve(partial(route, target=ours.Target(device, "auto")), task)
        assert trips.operations, route.__name__
        holds, summary = compare(found, solve(route, task))
        assert holds, f"{route.__name__}: {summary}"
