"""What a report says of a source whose numbers jump."""

import pytest

from pocclient.rtp.packets import RtpPacket
from pocclient.rtp.statistics import SourceStatistics


@pytest.mark.parametrize(
    ("numbers", "lost", "highest"),
    [
        ([65534, 65535, 1], 1, 65537),
        ([500, 501, 300, 502], 0, 502),
        ([500, 502, 9000, 503], 1, 503),
        ([500, 502, 9000, 9001, 9002], 0, 9002),
    ],
)
def test_a_stray_is_left_out_and_two_in_a_row_start_the_count_anew(numbers, lost, highest):
    statistics = SourceStatistics()
    for number in numbers:
        statistics.add(RtpPacket(sequence_number=number), 8000, 0.0)
    block = statistics.report(1.0)
    assert (block.packets_lost, block.highest_sequence) == (lost, highest)
