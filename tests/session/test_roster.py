"""One member is one member, whether media or the signalling's list names it."""

from pocclient import Talker
from pocclient.session.roster import ROSTER_SECONDS, Roster

LISTED, HEARD = Talker("sip:ann@h", "Ann"), Talker("sip:ann@h", "Ann", 7)


def roster_and_news():
    news = []
    return Roster(1, lambda event: news.append(type(event).__name__)), news


def test_a_listed_member_who_is_then_heard_joins_once_and_stays_while_listed():
    roster, news = roster_and_news()
    roster.take_list([LISTED])
    roster.remember(HEARD, 0)
    assert roster.members == [HEARD]
    roster.expire(ROSTER_SECONDS)
    assert roster.members == [LISTED] and news == ["MemberJoined"]


def test_a_member_who_leaves_the_list_has_left_though_no_goodbye_was_heard():
    roster, news = roster_and_news()
    roster.remember(HEARD, 0)
    roster.take_list([LISTED])
    roster.take_list([])
    roster.forget(7)
    assert roster.members == [] and news == ["MemberJoined", "MemberLeft"]
