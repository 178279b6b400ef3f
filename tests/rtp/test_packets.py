"""Reports as other makers write them."""

from pocclient.rtp import packets


def test_a_report_may_end_in_a_profiles_extension():
    block = "00000002 03000004 00000005 00000006 00000007 00000008"
    report = packets.parse(bytes.fromhex(f"81c90008 00000001 {block} aabbccdd"))
    assert (report.sender, report.blocks) == (1, [packets.ReportBlock(2, 3, 4, 5, 6, 7, 8)])
