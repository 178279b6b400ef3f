"""The stack against a scripted peer: challenges, redirects, forks, routes and connections."""

import asyncio
import contextlib
import math

import pytest

from pocclient import AuthenticationError, CallRejected, NetworkError
from pocclient.sip.stack import conversation, digest
from pocclient.sip.stack.agent import Agent
from pocclient.sip.stack.fields import URI
from pocclient.sip.stack.locating import Hop
from tests.support.scripted_sip import SDP, Challenger, SipPeer, dialog_of
from tests.support.sessions import now


class Media:
    def offer(self):
        return SDP

    def answer(self, offer):
        return SDP

    def accept(self, answer):
        self.accepted = answer


@contextlib.asynccontextmanager
async def caller(protocol="UDP", password="secret"):
    """Yield a function that calls the peer at 127.0.0.1:5060."""
    sip = Agent(lambda request: None, digest.Credentials("ann", password), keeps_to_flow=False)
    sip.follows_redirects = True
    flow = await sip.transports.open(Hop(protocol, ("127.0.0.1", 5060), ""))

    async def call(*extra, target="sip:ops@127.0.0.1"):
        headers = [("From", "<sip:ann@h>"), ("To", f"<{target}>"), *extra]
        headers += [("Contact", conversation.contact(flow, "ann"))]
        return await sip.invite(flow, URI.parse(target), Media(), headers)

    try:
        yield call
    finally:
        await sip.close()


@contextlib.asynccontextmanager
async def callee(host="127.0.0.1"):
    """Yield an agent at port 5070 that accepts every call."""

    def on_request(transaction):
        transaction.flow.prove("eve")
        sip.accept(transaction, Media(), SDP, conversation.contact(transaction.flow, "ops"))

    sip = Agent(on_request, keeps_to_flow=True)
    await sip.transports.listen(host, 5070)
    await sip.transports.bind(host, 5070)
    try:
        yield sip
    finally:
        await sip.close()


def invites(*scripts):
    return lambda request: request.method == "INVITE" and any(each(request) for each in scripts)


def longer_timer(request):
    if request["Session-Expires"] != "1800":
        request.reply(422, "Min-SE: 1800")
        return True
    return False


@pytest.mark.parametrize("codes", [[407], [407, 407], [407, 401], [407, 407, 401]])
async def test_challengers_in_a_row_with_one_time_nonces(codes):
    guards = [Challenger(f"realm{index}", code) for index, code in enumerate(codes)]
    async with SipPeer(invites(*guards, longer_timer)), caller() as call:
        assert (await call()).answer.code == 200


@pytest.mark.parametrize("passwords", [["other"], ["secret", "other"]])
async def test_a_wrong_password_is_tried_once(passwords):
    guards = [Challenger(f"realm{n}", password=each) for n, each in enumerate(passwords)]
    async with SipPeer(invites(*guards)) as peer, caller() as call:
        with pytest.raises(AuthenticationError, match="is wrong"):
            await call()
        assert len(peer.got("INVITE")) == 2 * len(passwords)


def redirect(*contacts):
    return invites(lambda request: request.reply(302, f"Contact: {', '.join(contacts)}") or True)


async def test_redirects_are_tried_by_preference_on_their_own_transport():
    moved = redirect(
        "<sip:last@127.0.0.1:5063>;q=0.1",
        "<sip:good@127.0.0.1:5062;transport=tcp?Subject=x>;q=0.5",
        "<tel:+1555>",
        "<sip:busy@127.0.0.1:5061>",
    )
    async with (
        SipPeer(moved),
        SipPeer(invites(lambda request: request.reply(486) or True), port=5061) as busy,
        SipPeer(invites(Challenger("there")), port=5062, tcp=True) as good,
        caller() as call,
    ):
        (await call()).hang_up()
        assert (await good.wait("BYE")).protocol == "TCP" and busy.got("ACK")
        assert good.got("INVITE")[0].uri == "sip:good@127.0.0.1:5062;transport=tcp"


@pytest.mark.parametrize(
    ("target", "contact", "asked"),
    [("sip:a@127.0.0.1", "<sip:b@127.0.0.1>", 2), ("sips:a@127.0.0.1", "<sip:b@127.0.0.1>", 1)],
)
async def test_a_redirect_neither_loops_nor_leaves_sips(target, contact, asked):
    async with SipPeer(redirect(contact)) as peer, caller() as call:
        with pytest.raises(CallRejected, match="redirected"):
            await call(target=target)
        assert len(peer.got("INVITE")) == asked


@pytest.mark.parametrize(
    ("tcp", "padding", "by"), [(1, 0, "UDP"), (1, 900, "TCP"), (0, 900, "UDP")]
)
async def test_a_large_request_goes_by_tcp_if_it_can(tcp, padding, by):
    async with SipPeer(tcp=tcp) as peer, caller() as call:
        await call(("Subject", "x" * padding))
        invite = peer.got("INVITE")[0]
        assert invite.protocol == by and invite["Via"].startswith(f"SIP/2.0/{by} ")
        assert (await peer.wait("ACK")).protocol == "UDP"


async def test_a_large_request_falls_back_when_its_connection_is_dropped():
    def script(request):
        return request.protocol == "TCP" and not peer.writers[-1].close()

    async with SipPeer(script, tcp=True) as peer, caller() as call:
        await call(("Subject", "x" * 900))
        assert [each.protocol for each in peer.got("INVITE")] == ["TCP", "UDP"] and now() < 1


async def test_the_first_of_forked_answers_is_kept_and_the_rest_are_hung_up():
    async with SipPeer(invites(lambda request: True)) as peer, caller() as call:
        calling = asyncio.create_task(call())
        invite = await peer.wait("INVITE")
        for tag in ("one", "two", "two", "one", "three"):
            peer.agree(invite, f"Contact: <sip:{tag}@{peer.address}>", tag=tag)
        dialog = await calling
        await asyncio.sleep(1)
        assert [ack.uri[4:7] for ack in peer.got("ACK")] == ["one", "two", "thr"]
        assert sum(message.method == "ACK" for message in peer.seen) == 5
        assert [bye["To"].partition("tag=")[2] for bye in peer.got("BYE")] == ["two", "three"]
        assert dialog.target.user == "one" and not dialog.ended.is_set()


@pytest.mark.parametrize("lr", ["", ";lr"])
async def test_strict_and_loose_routers(lr):
    far, near = '<sip:far;lr;x="a,b">', f"sip:127.0.0.1:5061;Odd=%41{lr}"
    answer = invites(lambda request: peer.agree(request, f"Record-Route: {far},<{near}>") or True)
    async with SipPeer(answer) as peer, SipPeer(port=5061) as router, caller() as call:
        (await call()).hang_up()
        bye, target = await router.wait("BYE"), f"sip:focus@{peer.address}"
        expected = (target, [f"<{near}>", far]) if lr else (near, [far, f"<{target}>"])
        assert (bye.uri, bye.all("Route")) == expected


@pytest.mark.parametrize(
    ("codes", "survives"), [([500], 1), ([403, 0], 1), ([481], 0), ([503] * 99, 0)]
)
async def test_a_refresh_that_fails_is_tried_again_while_the_session_lasts(codes, survives):
    def script(request):
        index = len(peer.got("UPDATE")) - 1
        if request.method == "UPDATE" and index < len(codes):
            return not codes[index] or request.reply(codes[index]) or True
        return False

    async with SipPeer(script) as peer, caller() as call:
        dialog = await call()
        await asyncio.sleep(345)
        assert not survives or len(peer.got("UPDATE")) == len(codes) + 1
        await asyncio.sleep(300)
        assert dialog.ended.is_set() != survives


async def test_crossing_offers_are_refused_and_the_reason_of_a_bye_is_kept():
    held = invites(lambda request: ";tag=" in request["To"])
    async with SipPeer(held) as peer, caller() as call:
        dialog = await call()
        invite = peer.got("INVITE")[0]
        offering = asyncio.create_task(dialog.reinvite())
        second = await peer.wait("INVITE", 2)
        theirs = await peer.ask("INVITE", invite.contact, within=dialog_of(invite), body=SDP)
        peer.agree(second)
        await offering
        reason = 'Reason: Q.850;cause=16, SIP ;cause=403 ;text="Out, now"'
        await peer.ask("BYE", invite.contact, reason, within=dialog_of(invite))
        assert (theirs.code, dialog.cause, dialog.reason) == (491, 403, "Out, now")


@pytest.mark.parametrize("tcp", [False, True])
async def test_a_call_follows_its_caller_to_a_new_address(tcp):
    async def invite_from(peer, **options):
        over = await peer.connect("127.0.0.1", 5070) if tcp else None
        contact = f"Contact: <sip:eve@{peer.address}{';transport=tcp' * tcp}>"
        return await peer.ask(
            "INVITE", "sip:ops@127.0.0.1:5070", contact, over=over, body=SDP, **options
        )

    async with SipPeer(host="192.0.2.1") as old, SipPeer(host="192.0.2.2") as new, callee() as sip:
        answer = await invite_from(old)
        await old.drop_connections()
        assert (await invite_from(new, within=dialog_of(answer))).code == 200
        await asyncio.sleep(60)
        (dialog,) = sip.dialogs.values()
        dialog.hang_up()
        assert "192.0.2.2" in (await new.wait("BYE")).uri and not old.got("BYE")


@pytest.mark.parametrize("is_proxy", [True, False])
async def test_a_closed_connection_is_opened_again_only_to_a_proxy(is_proxy):
    async with SipPeer(tcp=True) as peer, callee() as sip:
        over = await peer.connect("127.0.0.1", 5070)
        headers = ["Contact: <sip:eve@192.0.2.1;transport=tcp>"]
        headers += ["Via: SIP/2.0/TCP 192.0.2.1;branch=z9hG4bKe"] * is_proxy
        await peer.ask("INVITE", "sip:ops@127.0.0.1:5070", *headers, over=over, body=SDP)
        (dialog,) = sip.dialogs.values()
        for _ in range(2):
            await peer.drop_connections()
            with contextlib.nullcontext() if is_proxy else pytest.raises(NetworkError):
                await dialog.send("OPTIONS")
        vias = [each["Via"].split(";")[0] for each in peer.got("OPTIONS")]
        assert vias == ["SIP/2.0/TCP 127.0.0.1:5070"] * 2 * is_proxy and now() < 1


async def test_a_server_on_all_addresses_speaks_from_the_one_that_was_asked(net):
    with net.host("192.0.2.1", "192.0.2.2"):
        server = callee("0.0.0.0")
        sip = await server.__aenter__()
    async with SipPeer(host="192.0.2.9") as peer, contextlib.AsyncExitStack() as stack:
        stack.push_async_exit(server)
        answer = await peer.ask("INVITE", "sip:ops@192.0.2.2:5070", body=SDP)
        await next(iter(sip.dialogs.values())).send("OPTIONS")
        assert {message.source for message in peer.seen} == {("192.0.2.2", 5070)}
        assert answer.contact == "sip:ops@192.0.2.2:5070"


@pytest.mark.parametrize(
    ("host", "named"), [("192.0.2.9", "radio.example"), ("127.0.0.1", "127.0.0.1")]
)
async def test_behind_a_nat_contact_and_via_name_the_public_host(host, named):
    async with SipPeer(host=host) as peer, callee() as sip:
        sip.transports.public_host = "radio.example"
        answer = await peer.ask("INVITE", "sip:ops@127.0.0.1:5070", body=SDP)
        await next(iter(sip.dialogs.values())).send("OPTIONS")
        assert answer.contact == f"sip:ops@{named}:5070"
        assert peer.got("OPTIONS")[0]["Via"].startswith(f"SIP/2.0/UDP {named}:5070;")


@pytest.mark.parametrize(("lost_for", "bye_at"), [(1, 1.5), (99, 32)])
async def test_a_callee_hangs_up_only_once_its_answer_has_arrived(net, lost_for, bye_at):
    net.intercept = lambda d: math.inf if b" 200 OK" in d.data and now() < lost_for else 0
    async with SipPeer() as peer, callee() as sip:
        asking = asyncio.create_task(peer.ask("INVITE", "sip:ops@127.0.0.1:5070", body=SDP))
        await asyncio.sleep(0.1)
        next(iter(sip.dialogs.values())).hang_up()
        assert (await peer.wait("BYE")).time == pytest.approx(bye_at, abs=0.1)
        asking.cancel()


async def test_the_answer_to_an_offer_that_we_gave_up_is_still_acknowledged():
    async with SipPeer(invites(lambda r: ";tag=" in r["To"])) as peer, caller() as call:
        offering = asyncio.create_task((await call()).reinvite())
        second = await peer.wait("INVITE", 2)
        offering.cancel()
        for _ in range(2):
            peer.agree(second)
        assert (await peer.wait("ACK", 2))["CSeq"] == "2 ACK"


async def test_after_crossing_offers_the_caller_waits_longer():
    crossing = invites(lambda r: r["CSeq"] == "2 INVITE" and not r.reply(491))
    async with SipPeer(crossing) as peer, caller() as call:
        await (await call()).reinvite()
        _, refused, again = peer.got("INVITE")
        assert 2.1 < again.time - refused.time < 4.1


@pytest.mark.parametrize(
    ("method", "code"), [("OPTIONS", 200), ("INFO", 405), ("REFER", 403), ("UPDATE", 200)]
)
async def test_other_requests_leave_a_call_standing(method, code):
    async with SipPeer() as peer, caller() as call:
        dialog, invite = await call(), peer.got("INVITE")[0]
        response = await peer.ask(method, invite.contact, within=dialog_of(invite))
        assert response.code == code and not dialog.ended.is_set()
        assert code == 403 or (method in response["Allow"]) == (code == 200)


@pytest.mark.parametrize("rings", [True, False])
async def test_a_call_that_times_out_is_cancelled_if_it_rang(rings):
    def script(request):
        return not (rings and request.reply(180))

    async with SipPeer(invites(script)) as peer, caller() as call:
        with pytest.raises(NetworkError, match="timed out"):
            await call()
        await asyncio.sleep(1)
        assert len(peer.got("CANCEL")) == rings
