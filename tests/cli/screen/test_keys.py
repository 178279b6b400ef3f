"""Key decoding and timing, on the virtual clock."""

import asyncio

import pytest
from pocclient_cli.config.settings import Settings
from pocclient_cli.screen.keys import Key, KeyFilter
from pocclient_cli.screen.talk_key import TalkKey

from tests.support.sessions import now


class FakeRadio:
    def __init__(self, mode):
        self.settings = Settings(target="", label="", mode=mode)
        self.keyed, self.changes = False, []

    def press(self):
        self.toggle() if not self.keyed else None

    def release(self):
        self.toggle() if self.keyed else None

    def toggle(self):
        self.keyed = not self.keyed
        self.changes.append(round(now(), 2))


HELD = [0] + [0.65 + 0.04 * n for n in range(30)]


async def typed(radio, times, at=None):
    key = TalkKey(radio, radio.settings)
    for time in times:
        await asyncio.sleep(time - now())
        key.stroke("typed")
        if at and time > at[0]:
            at[1](key)
            at = None
    await asyncio.sleep(5)
    return radio.changes


@pytest.mark.parametrize(
    ("mode", "times", "changes"),
    [
        ("hold", HELD, [0, 1.96]),
        ("hold", [0], [0, 0.75]),
        ("toggle", HELD, [0]),
        ("toggle", [0, 2], [0, 2]),
        ("toggle", [0, 0.3], [0, 0.45]),
        ("toggle", [0, 2, 2.3], [0, 2]),
        ("toggle", HELD + [3 + time for time in HELD], [0, 3]),
    ],
)
async def test_holding_is_inferred_from_repeats(mode, times, changes):
    assert await typed(FakeRadio(mode), times) == changes


async def test_a_key_still_held_after_a_revoke_does_not_key_again():
    radio = FakeRadio("hold")
    assert await typed(radio, HELD, at=(1, lambda _: radio.release())) == [0, 1.01]


@pytest.mark.parametrize(
    ("text", "keys", "rest"),
    [
        ("\x1b[32u", [Key("space", "press")], ""),
        ("\x1b[32;1:2u\x1b[32;1:3u", [Key("space", "repeat"), Key("space", "release")], ""),
        ("\x1b[32;5:3u", [Key("space", "release")], ""),
        ("\x1b[32;129u", [Key("space", "press")], ""),
        ("\x1b[99;5u\x1b[99;69u", [Key("c-c", "press")] * 2, ""),
        ("\x1b[47;2u", [Key("?")], ""),
        ("\x1b[15;1:3~\x1b[P", [Key("f5", "release"), Key("f1", "press")], ""),
        ("\x1b[57441;2u\x1b[99999999999u\x1b[;;u", [Key("\x01", "press")], ""),
        ("a\x1b[Ib\x1b[O", [Key("focus-lost")], "ab"),
        ("\x1b[200~\x1b[32u\x1b[201~", [], "\x1b[200~\x1b[32u\x1b[201~"),
    ],
)
def test_kitty_sequences_however_they_are_split(text, keys, rest):
    for pieces in ([text], list(text)):
        key_filter = KeyFilter()
        assert key_filter.feed("\x1b[?0u") == ([Key("kitty")], "")
        results = [key_filter.feed(piece) for piece in pieces]
        assert [key for found, _ in results for key in found] == keys
        assert "".join(left for _, left in results) == rest
