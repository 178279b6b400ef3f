"""What is heard over a link that fades: with repair, without it, and through GStreamer.

Ours run on the simulated network, so these figures do not depend on the machine.
"""

import statistics
from collections.abc import Callable, Iterator
from typing import get_args

from pesq import pesq

from pocclient import Audio

from . import fading, repair_gstreamer
from .fading import Call, Hop, Trace
from .hearing import RATE, delays, find_speech, intelligibility
from .rig import Result, real_speech

LINKS: dict[str, Callable[[int], Trace]] = {
    "short fades": fading.fades,
    "a 3 s hole": lambda seed: fading.holes((3 + 2 * seed, 6 + 2 * seed)),
    "15% random loss": lambda seed: fading.random_loss(0.15, seed),
}
SEEDS = (1, 2, 3)
PLAIN = "without repair"


class Judge:
    def __init__(self, speech: Audio) -> None:
        self.speech = speech

    def calls(self, link: Callable[[int], Trace], *, repair: bool) -> list[Call]:
        return [
            fading.call(self.speech, link(seed), hop, repair=repair, seed=seed)
            for seed in SEEDS
            for hop in get_args(Hop)
        ]

    def quality(self, call: Call) -> float:
        return float(pesq(RATE, self.speech.samples, call.recording.resample(RATE).samples, "wb"))

    def played(self, call: Call) -> float:
        return 100 * find_speech(self.speech, call.played).share

    def stoi(self, call: Call) -> float:
        return intelligibility(self.speech, call.played)

    def mean_delay(self, call: Call) -> float:
        return 1000 * statistics.mean(self._delays(call))

    def last_delay(self, call: Call) -> float:
        return 1000 * statistics.median(self._delays(call)[-3:])

    def _delays(self, call: Call) -> list[float]:
        return delays(self.speech, call.frames, call.times)


def run() -> Iterator[Result]:
    judge = Judge(real_speech())

    def compare(
        name: str, unit: str, measure: Callable[[Call], float], calls: tuple[list[Call], list[Call]]
    ) -> Result:
        ours, plain = (statistics.mean(map(measure, each)) for each in calls)
        return Result(name, ours, unit, peer=(PLAIN, plain))

    def both(link: Callable[[int], Trace]) -> tuple[list[Call], list[Call]]:
        return judge.calls(link, repair=True), judge.calls(link, repair=False)

    calls = both(lambda seed: fading.holes())
    yield compare("PESQ of the recording, clean link", "", judge.quality, calls)
    yield compare("Mean delay, clean link", "ms", judge.mean_delay, calls)
    yield compare("Bytes beside the audio, clean link", "%", lambda call: call.overhead, calls)
    for name, link in LINKS.items():
        calls = both(link)
        yield compare(f"PESQ of the recording, {name}", "", judge.quality, calls)
        yield compare(f"Delay at the end, {name}", "ms", judge.last_delay, calls)
        if "random" in name:
            yield compare(f"STOI as played, {name}", "", judge.stoi, calls)
            yield compare(f"Mean delay, {name}", "ms", judge.mean_delay, calls)
        yield (played := compare(f"Speech played, {name}", "%", judge.played, calls))
        runs = [repair_gstreamer.play(judge.speech, link(seed)) for seed in SEEDS]
        for setup in repair_gstreamer.SETUPS:
            share = statistics.mean(find_speech(judge.speech, r[setup].audio).share for r in runs)
            peer = f"{setup}, {statistics.mean(r[setup].delay for r in runs):.1f} s late"
            yield Result(played.measure, played.value, "%", peer=(peer, 100 * share))
