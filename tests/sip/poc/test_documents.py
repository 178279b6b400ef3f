"""PoC's XML documents and headers, as others write them."""

import pytest

from pocclient import ParseError, Talker
from pocclient.sip.poc import answering, conference, identity, settings
from pocclient.sip.poc.answering import AnswerMode
from pocclient.sip.poc.conference import Endpoint, User
from pocclient.sip.stack import syntax
from tests.support.handset import SETTINGS
from tests.support.sip import raw_request

BARRED = SETTINGS.format(entity="é", sessions="1", mode=" automatic ", alerts="false")


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_settings_in_any_encoding(encoding):
    read = settings.parse(BARRED.replace("UTF-8", encoding).encode(encoding))
    assert read == settings.PocSettings("é", automatic=True, bars_sessions=True)
    assert settings.parse(settings.build(read)) == read


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><poc-settings>&b;</poc-settings>'.encode("utf-16"), "DTD"),
        (b"<poc-settings>" + b"<a>" * 50_000, "deep"),
        (b"<poc-settings>" + b" " * 300_000 + b"</poc-settings>", "bytes"),
        (b'<?xml version="1.0" encoding="none"?><poc-settings/>', "encoding"),
        (b"<presence/>", "another kind"),
        (b"<poc-settings/>", "no entity"),
        (b"", "cannot be read"),
    ],
    ids=range(7),
)
def test_bad_documents_are_refused(text, cause):
    with pytest.raises(ParseError, match=cause):
        settings.parse(text)


def listing(version, state, users):
    return (
        f'<c:conference-info xmlns:c="urn:ietf:params:xml:ns:conference-info" entity="sip:g@x" '
        f'state="{state}" version="{version}"><c:users state="{state}">{users}</c:users>'
        "</c:conference-info>"
    ).encode()


def user(name, status, state="full"):
    return (
        f'<user entity="sip:{name}@x" state="{state}">'
        f'<endpoint entity="e" state="{state}"><status>{status}</status></endpoint></user>'
    )


def test_partial_lists_are_merged_in_order_and_a_gap_is_noticed():
    reader = conference.Reader()

    def present_after(*document):
        assert reader.read(listing(*document))
        return [talker.uri[4:-2] for talker in reader.present]

    assert not reader.read(listing(1, "partial", ""))
    assert present_after(1, "full", user("a", "connected") + user("b", "alerting")) == ["a"]
    assert present_after(2, "partial", user("b", "on-hold", "partial")) == ["a", "b"]
    assert present_after(2, "partial", user("a", "", "deleted")) == ["a", "b"]
    assert present_after(3, "partial", user("a", "disconnected", "partial")) == ["b"]
    assert not reader.read(listing(5, "partial", user("b", "", "deleted")))
    assert present_after(6, "full", '<user entity="sip:c@x"/>') == ["c"]


def test_a_list_in_pieces_is_shown_only_whole_and_names_stay_text():
    name = '<b>&"\0'
    users = {f"sip:{n}@x": User(name, {"e": Endpoint(ssrc=n)}) for n in range(5)}
    writer, reader = conference.Writer("sip:g@x"), conference.Reader()
    counts = []
    for full in (True, False, False, True):
        assert reader.read(writer.write(users, full, limit=2))
        counts.append((len(reader.present), writer.has_more))
    assert counts == [(0, True), (0, True), (5, False), (5, True)]
    assert reader.present[4] == Talker("sip:4@x", '<b>&"\ufffd', 4)


@pytest.mark.parametrize(
    ("headers", "mode", "unprivileged"),
    [
        ("answer-mode: MANUAL ; Require", *[AnswerMode(False, required=True)] * 2),
        (
            "Priv-Answer-Mode: Auto\r\nAnswer-Mode: Auto",
            AnswerMode(True, False, True),
            AnswerMode(True),
        ),
        ("P-Alerting-Mode: MAO", AnswerMode(True, privileged=True), None),
        ("P-Alerting-Mode: Manual", *[AnswerMode(False)] * 2),
        ("Answer-Mode: Automaton", None, None),
    ],
)
def test_answer_modes(headers, mode, unprivileged):
    request = syntax.parse(raw_request(extra=f"{headers}\r\n"))
    assert answering.mode_of(request) == mode
    assert answering.mode_of(request, privileged=False) == unprivileged


def test_an_asserted_address_is_preferred_to_a_number():
    header = 'P-Asserted-Identity: ???, <tel:+15550100>, "A, B" <sip:a@x>\r\n'
    assert identity.asserted_in(syntax.parse(raw_request(extra=header))).name == "A, B"
